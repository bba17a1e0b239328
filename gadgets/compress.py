"""PCA coil compression: keeps the mixtures of coils that hold the signal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mrstat.encoding.compression import compress_columns, compress_slice
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import KSpace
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
        for message in messages:
            several = isinstance(message, KSpace) and message.samples.shape[1] > 1
            yield (
                self._compressed(message, run)
                if isinstance(message, KSpace) and several
                else message
            )

    def _compressed(self, kspace: KSpace, run: Run) -> KSpace:
        columns = kspace.geometry.shape[1]
        trajectory = kspace.trajectory
        modes = range(self.modes, self.modes + 1)
        if not self.modes:
            skip = trajectory.line_spacing()
            least = min(skip + 2, _MOST_MODES)
            modes = range(least, _MOST_MODES + 1)
        whole_lines = trajectory.is_cartesian and trajectory.shape[1] == columns
        compress = compress_columns if self.per_column and whole_lines else compress_slice
        result = compress(kspace.samples, kspace.noise or 0, modes, _LOSS)
        record = {"modes": result.samples.shape[1], "energy_kept": result.kept}
        slice_record(run, kspace)["compression"] = record
        return replace(kspace, samples=result.samples, unmixing=kspace.unmixing @ result.vectors)
