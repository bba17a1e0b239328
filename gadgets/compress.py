"""PCA coil compression: keeps the mixtures of coils that hold the most signal.

The mixing is unitary and the same for every sample, so it changes neither the signal model nor
white noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.parallel import blocks
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import KSpace
from mrstat.stream.summary import slice_record


@dataclass(frozen=True)
class Compress(Gadget):
    consumes = (KSpace,)
    produces = (KSpace,)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        for message in messages:
            yield self._compressed(message, run) if isinstance(message, KSpace) else message

    def _compressed(self, kspace: KSpace, run: Run) -> KSpace:
        coils = kspace.samples.shape[1]
        covariance = np.zeros((coils, coils), complex)
        for block in blocks(len(kspace.samples), 64):
            part = np.hstack(tuple(kspace.samples[block]), dtype=complex)
            covariance += part @ part.conj().T
        energy, vectors = np.linalg.eigh(covariance)
        modes = 1
        kept = float(energy[-modes:].sum() / energy.sum())
        slice_record(run, kspace)["compression"] = {"modes": modes, "energy_kept": kept}
        mixing = vectors[:, ::-1][:, :modes].conj().T.astype(np.complex64)
        return replace(kspace, samples=mixing @ kspace.samples)
