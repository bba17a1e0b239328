"""ISMRMRD HDF5 files: opened read-only, and read and written in blocks."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
from ismrmrd import Acquisition
from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype

from mrstat.errors import InputError
from mrstat.formats import limits
from mrstat.formats.header import Header

_BLOCK = 128  # acquisitions; one call for each would be a hundred times slower


def read_hdf5(path: Path) -> Iterator[Header | Acquisition]:
    """The header, then the acquisitions in order."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            group = _scan_group(file)
            yield Header(np.ravel(group["xml"][()])[0])
            if "data" in group:
                yield from _acquisitions(group["data"])
    except (OSError, KeyError, IndexError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy or convert it again."
        ) from None


def _scan_group(file: h5py.File) -> h5py.Group:
    groups = [item for item in file.values() if isinstance(item, h5py.Group) and "xml" in item]
    if not groups:
        found = ", ".join(list(file)[:8]) or "nothing"
        raise InputError(
            f"{file.filename} is HDF5 but not ISMRMRD: it holds {found} "
            "and no group with an xml header. Convert the raw data to ISMRMRD."
        )
    return max(groups, key=lambda group: len(group.get("data", ())))


def _acquisitions(dataset: h5py.Dataset) -> Iterator[Acquisition]:
    if not {"head", "traj", "data"} <= set(dataset.dtype.names or ()):
        raise InputError(
            f"{dataset.name} holds no ISMRMRD acquisitions. Give raw data, not images."
        )
    for start in range(0, len(dataset), _BLOCK):
        block = dataset[start : start + _BLOCK]
        heads = block["head"].astype(acquisition_header_dtype)  # some writers pad the fields
        for number, (head, row) in enumerate(zip(heads, block, strict=True), start + 1):
            channels, samples = int(head["active_channels"]), int(head["number_of_samples"])
            dimensions = int(head["trajectory_dimensions"])
            limits.check_readout(channels, samples, dimensions)
            data, path = np.asarray(row["data"], np.float32), np.asarray(row["traj"], np.float32)
            if data.size != 2 * channels * samples or path.size != samples * dimensions:
                raise InputError(
                    f"Acquisition {number} holds {data.size // 2} samples, but announces "
                    f"{channels} channels of {samples}. The file is damaged: convert it again."
                )
            yield Acquisition(
                head.tobytes(),
                data.view(np.complex64).reshape(channels, samples),
                path.reshape(samples, dimensions),
            )


def write_hdf5(path: Path, xml: bytes, acquisitions: Iterable[Acquisition]) -> None:
    rows = [
        (
            np.frombuffer(bytes(line.getHead()), acquisition_header_dtype)[0],
            line.traj.ravel(),
            line.data.view(np.float32).ravel(),
        )
        for line in acquisitions
    ]
    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", (1,), h5py.vlen_dtype(bytes))[0] = xml
        group.create_dataset("data", data=np.array(rows, acquisition_dtype), maxshape=(None,))
