"""PCA coil compression: keeps the mixtures of coils that hold the signal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.arrays import Complex
from mrstat.encoding.compression import Compression
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import KSpace
from mrstat.stream.preview import Memory, Preview
from mrstat.stream.summary import slice_record

_LOSS = 0.02  # of the signal's energy
_MOST_MODES = 8


@dataclass(frozen=True)
class Compress(Gadget):
    modes: int = 0
    """Virtual coils to keep. 0: as many as the signal and any skipped lines need."""
    per_column: bool = True
    """Mix anew for each readout position, if the readouts span a Cartesian grid."""

    consumes = (KSpace,)
    produces = (KSpace,)

    def __post_init__(self) -> None:
        require(self.modes >= 0, "modes must not be negative.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        memory = Memory[KSpace, tuple[Compression, Complex]]()
        for message in messages:
            match message:
                case Preview(KSpace() as early) if early.samples.shape[1] > 1:
                    if found := memory.make(early, self._compressed, run):
                        yield Preview(_with_modes(early, *found))
                case KSpace() if message.samples.shape[1] > 1:
                    if found := memory.take(message):
                        compression, first = found
                        rest = compression.apply(message.samples[len(first) :])
                        samples = np.concatenate([first, rest])
                    else:
                        compression, samples = self._compressed(message, run)
                    record = {"modes": samples.shape[1], "energy_kept": compression.kept}
                    slice_record(run, message)["compression"] = record
                    yield _with_modes(message, compression, samples)
                case _:
                    yield message

    def _compressed(self, kspace: KSpace, _run: Run) -> tuple[Compression, Complex]:
        trajectory, modes = kspace.trajectory, range(self.modes, self.modes + 1)
        if not self.modes:
            modes = range(min(trajectory.line_spacing() + 2, _MOST_MODES), _MOST_MODES + 1)
        whole_lines = trajectory.is_cartesian and trajectory.shape[1] == kspace.geometry.shape[1]
        find = Compression.of_columns if self.per_column and whole_lines else Compression.of_slice
        compression = find(kspace.samples, kspace.noise or 0, modes, _LOSS)
        return compression, compression.apply(kspace.samples)


def _with_modes(kspace: KSpace, compression: Compression, samples: Complex) -> KSpace:
    return replace(kspace, samples=samples, unmixing=kspace.unmixing @ compression.vectors)
