"""PCA coil compression: keeps the mixtures of coils that hold the signal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data.messages import KSpace
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.pipeline.preview import previewed
from mrstat.pipeline.summary import slice_record
from mrstat.preprocessing.compression import Compression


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
        return previewed(messages, run, KSpace, self._found, _compressed)

    def _found(self, kspace: KSpace, _run: Run) -> tuple[Compression | None, Complex]:
        """With the samples so far, which a slice that goes on need not compress again."""
        if kspace.samples.shape[1] == len(kspace.backwards):
            return None, kspace.samples
        compression = Compression.of(kspace, self.modes, self.per_column)
        return compression, compression.apply(kspace.samples)


def _compressed(kspace: KSpace, found: tuple[Compression | None, Complex], run: Run) -> KSpace:
    compression, samples = found
    if not compression:
        return kspace
    if len(samples) < len(kspace.samples):
        samples = np.concatenate([samples, compression.apply(kspace.samples[len(samples) :])])
    record = {"modes": compression.vectors.shape[2], "energy_kept": compression.kept}
    slice_record(run, kspace)["compression"] = record
    return replace(kspace, samples=samples, unmixing=kspace.unmixing @ compression.vectors)
