"""The samples of a 3D scan, on disk if they are many.

Readouts are transformed along kx as they are stored, so that each column of the volume can be
worked on alone. The file has no name, and so goes with the process however that ends.

A column sees only the coils near it. So a large array is compressed as it arrives, to the mixtures
of coils that hold the most of all that has been stored so far. Each column is kept with the
mixtures of its time, and is read back as coils.
"""

import contextlib
import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.compute.filters import blurred
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.row_fft import unitary_fft
from mrstat.data import limits
from mrstat.errors import InputError

IN_MEMORY = 128 * 2**20  # bytes
MODES = 16  # twice what a column's unfolding uses, since the first trains are mostly noise
_SMOOTHING = 1 / 24  # of the field of view, over which the coils change little
_READOUTS = 16  # that are transposed at a time, in cache


class Store:
    """Slots of (column, readout, coil). They hold trains at first, and then planes."""

    def __init__(
        self, shape: tuple[int, int, int], slots: int, folder: Path | None, echoes: int = 1
    ) -> None:
        """For about that many `slots` of `shape` (readout, coil, sample).

        If those coils are of several `echoes`, each echo is kept as a readout of its own.
        """
        readouts, coils, self.columns = shape[0] * echoes, shape[1] // echoes, shape[2]
        self._shape = shape[:2]
        self._readouts, self._lock = readouts, threading.Lock()
        self._covariance = (
            np.zeros((self.columns, coils, coils), complex) if coils > MODES else None
        )
        self._mixtures: Complex | None = None
        """(column, coil, mode)"""
        self._record = (readouts + coils, MODES) if coils > MODES else (readouts, coils)
        """Of one column: its readouts, and then any mixtures."""
        self._column_bytes = 8 * math.prod(self._record)
        self._folder = folder or Path(tempfile.gettempdir())
        size = self._checked(slots)
        with self._disk():
            if size > IN_MEMORY and size > (free := shutil.disk_usage(self._folder).free):
                raise InputError(
                    f"The 3D scan needs {size / 1e9:.1f} GB of disk while it is reconstructed, and "
                    f"only {free / 1e9:.1f} GB are free. Make room, or choose another output."
                )
        where = str(self._folder)
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=where)  # noqa: SIM115
        self.close = weakref.finalize(self, _close, self._file)

    def _checked(self, slots: int) -> int:
        if (size := slots * self.columns * self._column_bytes) > limits.VOLUME_BYTES:
            raise InputError(
                f"The 3D scan has {size / 2**30:.0f} GiB of samples, and the limit is "
                f"{limits.VOLUME_BYTES // 2**30}. Check its matrix, or use fewer coils."
            )
        return size

    def put(self, slot: int, samples: Complex) -> None:
        """`samples` is (readout, coil, sample)."""
        self._checked(slot + 1)
        values = np.empty((self.columns, *samples.shape[:2]), np.complex64)

        def transform(part: slice) -> None:
            values[:, part] = np.moveaxis(unitary_fft(samples[part], inverse=True), 2, 0)

        threaded_each(transform, blocks(len(samples), _READOUTS))
        if self._covariance is not None:
            self._covariance += threaded_each(_covariance, self._by_echo(values))
            blur = _SMOOTHING * self.columns
            smooth = blurred(self._covariance, blur, axes=(0,), edge="wrap")
            self._mixtures = np.linalg.eigh(smooth)[1][..., -MODES:].astype(np.complex64)
        self.write(slot, 0, values)

    def get(self, slot: int) -> Complex:
        """(readout, coil, sample)"""
        values = self.read(slot, slice(0, self.columns))
        samples = np.empty((*values.shape[1:], self.columns), np.complex64)
        for part in blocks(len(samples), _READOUTS):
            samples[part] = unitary_fft(np.moveaxis(values[:, part], 0, 2).copy())
        return samples

    def write(self, slot: int, column: int, values: Complex) -> None:
        """`values` (column, readout, coil) from that `column` on."""
        values = self._by_echo(values)
        if self._mixtures is not None:
            mixtures = self._mixtures[column:][: len(values)]
            values = np.concatenate([values @ mixtures, mixtures], axis=1)
        content = np.ascontiguousarray(values, np.complex64)
        with self._lock, self._disk():
            self._file.seek((slot * self.columns + column) * self._column_bytes)
            self._file.write(content.data)

    def read(self, slot: int, columns: slice) -> Complex:
        """(column, readout, coil)"""
        shape = columns.stop - columns.start, *self._record
        with self._lock, self._disk():
            self._file.seek((slot * self.columns + columns.start) * self._column_bytes)
            content = self._file.read(8 * math.prod(shape))
        values, mixtures = np.split(
            np.frombuffer(content, np.complex64).reshape(shape), [self._readouts], 1
        )
        values = np.asarray(values @ mixtures.conj().mT) if mixtures.size else values
        return values.reshape(-1, *self._shape)

    def _by_echo(self, values: Complex) -> Complex:
        return values.reshape(len(values), self._readouts, -1)

    @contextlib.contextmanager
    def _disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"The 3D scan's samples cannot be kept on disk ({error.strerror}). Make room, or "
                "choose another output."
            ) from None


def _covariance(column: Complex) -> Complex:
    """(coil, coil) from (readout, coil), in double precision, which raw data cannot leave."""
    values = column.astype(complex)
    return np.asarray(values.conj().T @ values)


def _close(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    with contextlib.suppress(OSError):  # what a full disk has not taken is no longer needed
        file.close()
