"""Skipped partitions, from those beside them and the coils' sensitivities S.

A coil whose sensitivity varies along z sees several kz at once. In one column of the volume, for
an object of power P with no structure, samples that lie (dky, dkz) apart have the covariance

    R(dky, dkz) = sum over y, z of P S S^H exp(-2 pi i (dky y + dkz z))

whatever the tissue. A skipped sample is its best linear estimate from the nearest that were read,
which tends to SENSE as they grow in number. The lines on either side in ky let it follow S along
phase. They are read at other moments of the train, so they take part only where their echoes are
alike but for a factor. What was read stays as it is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.volume.sensitivities import Sensitivities, places

_NEAREST = 8  # partitions
_MODES = 8  # mixtures of coils; a column has few more that see anything
_SEEN = 3  # mixtures that hold the signal of one plane in one column
_WIDEST = 4  # steps in ky
_UNLIKE = 0.2  # relative difference of two readouts' echoes, and of their sizes twice that
_RIDGE = 1e-2  # of the mean power: about the square of the error of S
_TRIALS = 64  # readouts of pure noise


@dataclass(frozen=True, eq=False)
class _Lines:
    """Readouts whose neighbours lie alike. Each is its own first neighbour."""

    steps: Integer
    """(neighbour,) in ky."""
    beside: Integer
    """(readout, neighbour)"""
    factors: Complex
    """(readout, neighbour) that give a neighbour the readout's own contrast."""


@dataclass(frozen=True, eq=False)
class Unfolding:
    sensitivities: Sensitivities
    count: int
    """Partitions that are encoded."""
    skipped: Integer
    """(partition,) the kz that are filled in."""
    sources: Integer
    """(partition, source) their nearest among those that were read."""
    offsets: Integer
    """(partition, source) in kz."""
    lines: list[_Lines]

    @classmethod
    def of(
        cls, fields: Sensitivities, kz: Integer, count: int, ky: Integer, echoes: Complex
    ) -> Self:
        """For the rising `kz` that were read. `echoes` (tissue, readout) are a dictionary's."""
        skipped = fillable(kz, count)
        offsets = (kz - skipped[:, None] + count // 2) % count - count // 2  # as a DFT sees them
        sources = np.lexsort((offsets, np.abs(offsets)))[:, :_NEAREST]
        offsets = np.take_along_axis(offsets, sources, axis=1)
        return cls(fields, count, skipped, sources, offsets, _neighbours(ky, echoes))

    def column(self, x: float, read: Complex, transform: Complex, noise: Real) -> "Unfolded":
        """`read` (partition, readout, coil) lies at `x` fields of view, and has that `noise`.

        `transform` (plane, partition) takes those and then the skipped ones to planes.
        """
        fields = self.sensitivities.column(x, places(self.count))
        modes = _leading(fields.reshape(-1, fields.shape[2]), _MODES)
        fields, own = fields @ modes, read @ modes
        covariance = _covariance(fields)
        white = np.random.default_rng(0).standard_normal((len(read), _TRIALS, 2 * own.shape[2]))
        white = (white * noise[:, None, None] / np.sqrt(2)).astype(np.float32).view(np.complex64)
        filled, filled_noise = (
            np.empty((len(self.skipped), *each.shape[1:]), np.complex64) for each in (own, white)
        )
        patterns, pattern = np.unique(self.offsets, axis=0, return_inverse=True)
        for lines in self.lines:  # the commonest is last, and stands for all
            wide = np.reshape(
                own[:, lines.beside] * lines.factors[..., None], (len(own), len(lines.beside), -1)
            )
            estimators, left = zip(
                *(_estimator(covariance, lines.steps, p) for p in patterns), strict=True
            )
            for at, (sources, kind) in enumerate(zip(self.sources, pattern, strict=True)):
                filled[at, lines.beside[:, 0]] = _estimated(wide, sources, estimators[kind])
        wide = np.concatenate([np.roll(white, n, 1) for n in range(lines.steps.size)], axis=2)
        for at, (sources, kind) in enumerate(zip(self.sources, pattern, strict=True)):
            filled_noise[at] = _estimated(wide, sources, estimators[kind])
        planes = np.tensordot(transform, np.concatenate([read, filled @ modes.conj().T]), 1)
        in_planes = np.tensordot(transform, np.concatenate([white, filled_noise]), 1)
        exported = fields[self.count // 2 - len(planes) // 2 :][: len(planes)]
        variance = np.mean(np.abs(in_planes @ _leading(exported, _SEEN)) ** 2, axis=(1, 2))
        return Unfolded(planes, variance, float(np.mean(np.array(left)[pattern])))


@dataclass(frozen=True, eq=False)
class Unfolded:
    planes: Complex
    """(plane, readout, coil)"""
    variance: Real
    """(plane,) of the noise, in the mixtures of coils that hold its signal."""
    unresolved: float
    """The share of the skipped partitions' power that the coils cannot tell."""


def fillable(kz: Integer, count: int) -> Integer:
    """Skipped partitions, but for those further out than the scan's own skips reach."""
    first = max(min(-(count // 2), kz[0]), kz[-1] + 1 - count)
    skipped = np.setdiff1d(np.arange(first, first + count), kz)
    return np.asarray(skipped[np.abs(kz - skipped[:, None]).min(axis=1) < np.diff(kz).max()])


def _estimated(read: Complex, sources: Integer, estimator: Complex) -> Complex:
    """(readout, mode) from some partitions of `read` (partition, readout, step and mode)."""
    parts = np.split(estimator, sources.size)
    return np.asarray(sum(read[source] @ part for source, part in zip(sources, parts, strict=True)))


def _leading(rows: Complex, count: int) -> Complex:
    """(..., coil, mode) that keep the most of `rows` (..., row, coil)."""
    return np.asarray(np.linalg.eigh(rows.conj().mT @ rows)[1][..., -count:])


def _covariance(fields: Complex) -> Complex:
    """(dkz, dky, mode, mode) R, from (z, y, mode) with their centres at N // 2."""
    products = fields[..., :, None] * fields[..., None, :].conj()
    return np.fft.fft2(np.fft.ifftshift(products, (0, 1)), axes=(0, 1))


def _estimator(covariance: Complex, steps: Integer, offsets: Integer) -> tuple[Complex, float]:
    """(source, mode), with sources by offset, step and mode, and the share that it leaves."""
    kz, ky = (each.ravel() for each in np.meshgrid(offsets, steps, indexing="ij"))
    depth, rows, modes = covariance.shape[:3]
    among = covariance[np.subtract.outer(kz, kz) % depth, np.subtract.outer(ky, ky) % rows]
    among = among.transpose(0, 2, 1, 3).reshape(kz.size * modes, -1)
    towards, power = (
        covariance[kz % depth, ky % rows].reshape(-1, modes),
        np.trace(covariance[0, 0]).real,
    )
    among[np.diag_indices_from(among)] += _RIDGE * power / modes
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(among), towards)
    return weights.conj(), float(1 - np.vdot(towards, weights).real / power)


def _neighbours(ky: Integer, echoes: Complex) -> list[_Lines]:
    """Those are the readouts just before and after, where they will do."""
    own = np.arange(ky.size)
    beside: Integer = np.clip(own[:, None] + np.array([0, -1, 1]), 0, ky.size - 1)
    steps, power = ky[beside] - ky[:, None], np.sum(np.abs(echoes) ** 2, axis=0) + 1e-30
    overlap = np.sum(echoes[:, beside].conj() * echoes[..., None], axis=0)
    factors = overlap / power[beside]
    alike = np.abs(overlap) ** 2 > (1 - _UNLIKE**2) * power[beside] * power[:, None]
    alike &= (np.abs(np.abs(factors) - 1) < 2 * _UNLIKE) & (np.abs(steps) <= _WIDEST)
    steps, factors[:, 0] = steps * alike, 1
    kinds, kind, counts = np.unique(steps, axis=0, return_inverse=True, return_counts=True)
    found = []
    for at in np.argsort(counts):
        part = np.ix_(kind == at, (kinds[at] != 0) | [True, False, False])
        found.append(_Lines(steps[part][0], beside[part], factors[part].astype(np.complex64)))
    return found
