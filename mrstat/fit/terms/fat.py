"""The signal of fat under pulses that treat it otherwise than water, found and set aside.

What a fat saturation or a T2 preparation leaves of fat hangs on its exact frequency, so no tissue
of the model has its echoes. Left in the data, they would streak along the phase direction into the
rest of the slice. They lie in a small subspace V, and in few voxels, so they are fitted by

    minimise over the images x:   | sum_k V[n, k] Fourier(S x_k) - r |^2 + sum_v |x_v|^2 / w_v

to what the model leaves, r. The variances w follow the last x, which makes it sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.compute.filters import averaged
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.findings import Finding
from mrstat.fit.objective import PRICE_PER_VOXEL, Fit, Term
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Tissue
from mrstat.solver.problem import Iterate, Problem

_UNLIKE_WATER = 0.05  # of fat's signal; with less, the model's own tissue stands in for it
_LEFT_OUT, _MOST_RANK = 0.01, 10  # of fat's signal; the cost grows with the square of the rank
_OFFSETS = np.linspace(-50, 50, 24)  # Hz, from B0 and from fat's several peaks
# Shares of a voxel's signal: for any tissue, and for one whose T1 is as short as fat's.
_FILLED, _FILLED_IF_SHORT, _SHORT = 0.7, 0.1, 0.6  # the last is in s
_SETTLED = 0.1  # of the misfit; steps shrink slowly, since the voxels have taken up part of the fat
_ITERATIONS = 12  # few, since each update goes on from the last
_STANDS_OUT = 4.0  # times the median energy of a voxel's residual, which is that of no fat


def fat_basis(sequence: Sequence) -> Complex | None:
    """(readout, rank) V, with each vector's size. None if fat acts as water, or has no such V.

    In a balanced train, fat's echoes change too much with every hertz.
    """
    timeline = sequence.timeline
    if not timeline or sequence.has_spin_echoes:
        return None
    # Fat's T1 and T2 in s, and B1, each with some spread for V to span.
    offset, b1 = np.reshape(np.meshgrid(_OFFSETS, [0.85, 1.15]), (2, -1))
    t1 = np.resize([0.3, 0.42, 0.36], b1.size)
    fat, water = (
        simulate_echoes(sequence, Tissue.of(t1, 0.09, b1, b0), dtype=np.float32, coarse=True)[:, 0]
        for b0 in (sequence.fat_shift + offset, 0)
    )
    alike = (
        np.abs(np.vecdot(fat, water)) / np.linalg.norm(fat, axis=1) / np.linalg.norm(water, axis=1)
    )
    if 1 - np.mean(alike**2) < _UNLIKE_WATER**2:
        return None
    _, sizes, vectors = np.linalg.svd(fat, full_matrices=False)
    rank = min(np.count_nonzero(sizes > _LEFT_OUT * sizes[0]), _MOST_RANK)
    return np.asarray(vectors[:rank].T * sizes[:rank] / sizes[0])


@dataclass(frozen=True, eq=False)
class Fat(Term):
    name = "fat"
    transform: SubspaceNufft | None = None
    """None if no fat is set aside."""
    sizes: Real = field(default_factory=partial(np.zeros, 0))
    """(rank,) of the vectors of V."""
    images: Complex = field(default_factory=partial(np.zeros, 0))
    """(rank, phase, read) x"""
    samples: Complex | float = 0.0
    """(readout, coil, sample) that they give."""
    is_settled: bool = True

    def applied(self, problem: Problem) -> Problem:
        return (
            replace(problem, samples=problem.samples - self.samples) if self.transform else problem
        )

    def rivals(self, fit: Fit) -> Iterator[Self]:
        model, sequence = fit.point.problem.model, fit.task.estimate.kspace.sequence
        if fit.task.free and fit.has_misfit and (basis := fat_basis(sequence)) is not None:
            sizes = np.linalg.norm(basis, axis=0)
            transform = SubspaceNufft(basis / sizes, model.trajectory, model.voxels.shape)
            images = np.zeros((sizes.size, *model.voxels.shape), np.complex64)
            found = type(self)(transform, sizes, images).updated(fit)[0]
            if found.images.any():
                yield replace(found, is_settled=False)

    def penalty(self, fit: Fit) -> float:
        return PRICE_PER_VOXEL * bool(self.transform)

    def blanked(self, fit: Fit) -> Boolean | bool:
        """Where so much is set aside that the rest tells nothing true of the voxel."""
        if not self.transform:
            return False
        point = fit.point
        own = point.problem.model.voxels.pick(np.linalg.norm(self.images, axis=0))
        share = np.where(point.tissue.values("t1") < _SHORT, _FILLED_IF_SHORT, _FILLED)
        return np.asarray(own > share * np.abs(point.amplitude))

    def findings(self, fit: Fit) -> Iterator[Finding]:
        if self.transform:
            voxels = int(fit.point.team.add(float(np.sum(self.blanked(fit)))))
            yield Finding("fat", "warning", {"voxels": voxels})

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        point, problem, transform = fit.point, fit.point.problem, self.transform
        if not transform:
            return self, point
        voxels, count = problem.model.voxels, point.residual.shape[2]
        fields = voxels.whole.image(point.team.joined(problem.model.sensitivities))
        coils = np.moveaxis(fields, 2, 0).astype(np.complex64)

        def gathered(samples: Complex) -> Complex:
            parts = (c.conj() * transform.adjoint(samples[:, n]) for n, c in enumerate(coils))
            return np.asarray(sum(parts) / count)

        energy = np.sum(np.abs(self.images - gathered(point.residual)) ** 2, axis=0)
        energy = np.maximum(energy, averaged(energy))
        variance = np.maximum(energy - _STANDS_OUT * np.median(energy[voxels.whole.mask]), 0)
        scale = np.sqrt(variance * self.sizes[:, None, None]).astype(np.float32)
        ridge, diagonal = point.misfit**2 / count, (scale**2).ravel() + point.misfit**2 / count

        def normal(flat: Complex) -> Complex:
            images = scale * flat.reshape(scale.shape).astype(np.complex64)
            product = sum(coil.conj() * transform.normal(coil * images) for coil in coils)
            return np.asarray((scale * product / count).ravel() + ridge * flat)

        size = (scale.size, scale.size)
        flat = scipy.sparse.linalg.cg(
            scipy.sparse.linalg.LinearOperator(size, normal, dtype=np.complex64),
            (scale * gathered(self.samples - point.residual)).ravel(),
            (self.images / np.where(scale > 0, scale, np.inf)).ravel(),
            rtol=1e-3,
            maxiter=_ITERATIONS,
            M=scipy.sparse.linalg.LinearOperator(
                size, lambda flat: flat / diagonal, dtype=np.complex64
            ),
        )[0]
        images = (scale * flat.reshape(scale.shape)).astype(np.complex64)
        samples = np.stack([transform.forward(coil * images) for coil in coils], axis=1)
        change = (samples - self.samples).astype(np.complex64)
        cleaned = replace(problem, samples=problem.samples - change)
        moved = Iterate(cleaned, point.x, point.residual + change, point.jacobian)
        return replace(
            self, images=images, samples=samples, is_settled=fit.gain(moved) < _SETTLED
        ), moved
