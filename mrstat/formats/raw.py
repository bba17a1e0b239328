"""Raw data from a path."""

from collections.abc import Iterator
from pathlib import Path

import h5py
from ismrmrd import Acquisition

from mrstat.errors import InputError
from mrstat.formats.header import Header
from mrstat.formats.mrd_file import read_hdf5


def read_raw(path: Path) -> Iterator[Header | Acquisition]:
    """The header, then the acquisitions in order. The file is opened on first use."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an ISMRMRD file. Convert the raw data to ISMRMRD.")
    yield from read_hdf5(path)
