"""Noise whitening: mixes the coils so that their noise is equal and uncorrelated.

    W = sigma C^(-1/2),   sigma^2 = mean of diag(C)

C is the covariance of the noise lines. With that sigma the data keeps its scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.arrays import Complex
from mrstat.errors import InputError
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Noise, Protocol, Readout

_DEAD = 1e-8  # of the largest variance
_SAMPLES_PER_COIL = 8  # with fewer, the estimate of C adds more noise than it removes


@dataclass(frozen=True)
class Whiten(Gadget):
    consumes = (Noise, Readout)
    produces = (Readout,)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        noise, bandwidth, whitener = _Covariance(), 1.0, None
        for message in messages:
            if isinstance(message, Noise):
                if whitener is None:  # later noise lines would change the scale in mid-scan
                    noise.add(message)
            elif isinstance(message, Readout):
                whitener = whitener or noise.whitener(len(message.samples), run)
                matrix, sigma = whitener
                if sigma:
                    ratio = noise.dwell / abs(message.dwell) if noise.dwell and message.dwell else 1
                    if matrix.shape[1] != len(message.samples):
                        raise InputError("The number of coils changes. Convert each scan alone.")
                    samples = (matrix @ message.samples).astype(np.complex64)
                    yield replace(
                        message, samples=samples, noise=sigma * (ratio / bandwidth) ** 0.5
                    )
                else:
                    yield message
            else:
                if isinstance(message, Protocol):
                    path = "acquisitionSystemInformation/relativeReceiverNoiseBandwidth"
                    given = message.header.number(path) or 1
                    # The receiver's filter thins the noise only outside the field of view.
                    bandwidth = given if 0.1 < given <= 1 else 1
                yield message


class _Covariance:
    def __init__(self) -> None:
        self._sum: Complex = np.zeros((0, 0))
        self._count, self.dwell = 0, 0.0

    def add(self, line: Noise) -> None:
        samples = line.samples.astype(complex)
        if (len(samples), line.dwell) != (len(self._sum), self.dwell):  # another noise scan
            self._sum, self._count = np.zeros((len(samples), len(samples)), complex), 0
        self._sum += samples @ samples.conj().T
        self._count, self.dwell = self._count + samples.shape[1], line.dwell

    def whitener(self, coils: int, run: Run) -> tuple[Complex, float]:
        """W (coil, coil) and sigma, which is 0 if the noise is unknown."""
        if not self._count:
            if coils > 1:
                run.warn("There is no noise scan. Coils are taken to have equal, separate noise.")
            return np.eye(coils), 0
        if (
            len(self._sum) != coils
            or self._count < _SAMPLES_PER_COIL * coils
            or not self._sum.any()
        ):
            run.warn("The noise scan is empty, too short or for other coils, and was ignored.")
            return np.eye(coils), 0
        variances, vectors = np.linalg.eigh(self._sum / self._count)
        sigma = float(np.sqrt(variances.mean()))
        alive = variances > _DEAD * variances.max()
        if not alive.all():
            run.warn(f"{np.sum(~alive)} of {coils} channels are dead or doubled, and were dropped.")
        return (vectors[:, alive] * sigma / np.sqrt(variances[alive])).conj().T, sigma
