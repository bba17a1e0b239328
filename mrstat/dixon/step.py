"""A Gauss-Newton step of what the echoes tell, with water's train held.

The samples are holomorphic in each voxel's z = (rho_w, rho_f, lambda D), where D is the time from
the first echo to the last. So the step is complex least squares:

    minimise   |r + A C dz|^2  +  (sigma / s)^2 |lambda + d lambda - lambda_nearby|^2

A is the encoding, and C (species, echo, unknown) the derivative of a voxel's weights. Each voxel's
own block G of the normal equations preconditions them, and gives the error bars.

A few unknowns are shared by all voxels: the phase of the echoes that are read backwards, and fat's
T1 and T2. Each has its column, less what the voxels can take up of it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.lanes import Frame
from mrstat.dixon.model import EchoModel
from mrstat.encoding.choice import filter_of
from mrstat.physics.fat import fat_tissue
from mrstat.physics.tissue import RELAXATION
from mrstat.solver.linear.steihaug import steihaug
from mrstat.solver.problem import energy
from mrstat.start import coils

_SPREAD, _NEARBY = 60.0, 1.5  # s in 1/s, which is 10 Hz of B0; voxels over which the mean is taken
_LONGEST, _FASTEST = 0.7, 8.0  # of lambda D: for one step, and for the decay
_ITERATIONS, _TOLERANCE = 5, 0.1
_FLOOR = 0.15  # of the mean density of samples, so that gaps in k-space are not blown up
_FAT_SPREADS = np.array([0.15, 0.35])  # of log T1 and log T2: J-coupling makes T2 hang on the train
_EDDY_SPREAD, _MODEL_ERROR = 1.0, 1e-3  # rad; of the signal


class Step:
    def __init__(self, model: EchoModel, deviation: float) -> None:
        """`deviation` is sigma, that of a sample of the residual."""
        self.model, self._deviation, self._team = model, deviation, model.voxels.team
        self.span = float(model.delays[-1])
        count, weights = model.count, model.weights
        self._rows = np.zeros((count + 1, *weights.shape), np.complex64)
        """(unknown, species, echo, voxel) C"""
        self._rows[range(count), range(count)] = model.factors
        self._rows[-1] = weights * (-model.delays / self.span)[:, None]
        self.gram = np.array([self._gathered(self._alone(row)) for row in self._rows]).T
        """(voxel, unknown, unknown) G, with no penalty."""
        self._pull = np.zeros((count + 1, 1), np.float32)
        self._pull[-1] = (deviation / _SPREAD / self.span) ** 2
        # Where there is no signal, that holds lambda. The densities are damped as in any step.
        self._added = self._pull + np.float32(
            1e-4 * np.mean(self._team.joined(self.gram[:, 0, 0].real))
        ) * (self._pull == 0)

    def _spread(self, step: Complex) -> Complex:
        """C times `step` (unknown, voxel)."""
        return np.asarray(np.einsum("usev,uv->sev", self._rows, step))

    def _gathered(self, weights: Complex) -> Complex:
        """The adjoint of `_spread`."""
        return np.asarray(np.einsum("usev,sev->uv", self._rows, weights.conj()).conj())

    def _alone(self, weights: Complex) -> Complex:
        """A^H A, as if no two voxels met."""
        return np.asarray(np.einsum("stev,tev->sev", self.model.products, weights))

    @cached_property
    def _roots(self) -> Complex:
        """(unknown, unknown, voxel) L^-1, for L L^H = G with its penalty."""
        penalised = self.gram.astype(complex) + np.diagflat(self._added + 1e-30)
        inverse = np.linalg.inv(np.linalg.cholesky(penalised))
        return np.ascontiguousarray(np.moveaxis(inverse, 0, 2), np.complex64)

    @cached_property
    def density(self) -> Real:
        """Of samples in k-space, as the echoes' trains weight them."""
        model = self.model
        spectrum = model.instant.jacobians[0][0].spectrum()
        weights = np.sum(np.abs(model.table.basis[:, :3]) ** 2, axis=1)
        if spectrum is None:
            return model.kspace.trajectory.density(model.voxels.shape, weights)
        return spectrum

    def variance(self, slopes: Complex) -> Real:
        """(voxel,) of Re(`slopes` . z) for `slopes` (unknown, voxel), under an even unit noise."""
        whitened = np.einsum("uwv,wv->uv", self._roots, slopes.conj())
        return np.asarray(np.sum(np.abs(whitened) ** 2, axis=0) / 2)

    def taken(self, residual: Complex, with_fat_times: bool) -> tuple[EchoModel, Complex, float]:
        """The model after the step, about its residual, and the share of the signal that moved.

        Water's own change does not count in that.
        """
        model, species = self.model, self.model.species
        step = self._of_voxels(residual)
        change = model.timed.forward(self._spread(step))
        # The Hessian lacks what lambda does during a readout, so the step can be too long.
        fall = -np.vecdot(change, residual).real.sum(dtype=float)
        length = np.float32(np.clip(fall / (energy(change) or 1), 0, 1))
        step, residual = length * step, residual + length * change
        columns, moves, offsets, spreads = self._shared(with_fat_times)
        shared = np.zeros(4)
        signal = self._team.add(float(np.vdot(model.weights, self._alone(model.weights)).real))
        if columns:
            own = list(columns.values())
            products = np.array(
                [[np.vecdot(a, b).real.sum(dtype=float) for b in (*own, residual)] for a in own]
            )
            pull = (self._deviation**2 / 2 + _MODEL_ERROR**2 * signal) / spreads[[*columns]] ** 2
            slope = products[:, -1] + pull * offsets[[*columns]]
            shared[[*columns]] = -np.linalg.solve(products[:, :-1] + np.diag(pull), slope)
            for at, column in columns.items():
                step += np.float32(shared[at]) * moves[at]
                residual += np.float32(shared[at]) * column
        moved = self._team.add(
            np.sum(np.abs(step[1:].T) ** 2 * self.gram[:, 1:, 1:].diagonal(0, 1, 2).real)
        )
        moved += sum(shared[at] ** 2 * energy(column) for at, column in columns.items())
        turn = step[-1] / np.maximum(np.abs(step[-1]) / _LONGEST, 1)
        rate = species.rate + turn / self.span
        fat_times = species.fat_times + shared[2:]
        species = replace(
            species,
            fat=species.fat + step[1] * (len(step) > 2),
            rate=rate.real.clip(0, _FASTEST / self.span) + 1j * rate.imag,
            eddy=species.eddy + shared[:2],
            fat_times=fat_times.clip(*model.fat_trains[0].table.spline.box[:2].T)
            if 2 in columns
            else fat_times,
        )
        share = float(np.sqrt(moved / signal)) if signal else np.inf
        return replace(model, water=model.water + step[0], species=species), residual, share

    def _of_voxels(self, residual: Complex) -> Complex:
        """(unknown, voxel) dz"""
        model, voxels = self.model, self.model.voxels
        frame, evening = voxels.frame(), filter_of(voxels, 1 / (self.density + _FLOOR))
        gradient = self._gathered(model.timed.adjoint(residual))
        gradient[-1] += self._pull[-1] * self.span * (model.species.rate - self._nearby())

        def hessian(step: Complex) -> Complex:
            weights = model.instant.adjoint(model.instant.forward(self._spread(step)))
            return np.asarray(self._gathered(weights) + self._added * step)

        def precondition(vector: Complex) -> Complex:
            images = frame.packed(np.einsum("uwv,wv->vu", self._roots, vector).copy())
            evening.apply(images)
            evened = frame.unpacked_complex(images).conj()
            return np.asarray(np.einsum("wuv,vw->uv", self._roots, evened).conj())

        return steihaug(
            gradient,
            hessian,
            precondition,
            radius=np.inf,
            iterations=_ITERATIONS,
            tolerance=_TOLERANCE,
            dot=lambda left, right: self._team.add(float(np.vdot(left, right).real)),
        ).vector

    def _nearby(self) -> Complex:
        """(voxel,) lambda around each, as far as the voxels there tell it."""
        voxels, rate = self.model.voxels, self.model.species.rate
        weights = self.gram[:, -1, -1].real.astype(float) + 1e-30
        sums, total = (voxels.smoothed(each, _NEARBY) for each in (weights * rate, weights))
        return np.asarray(sums / total)

    def _shared(self, with_fat_times: bool) -> tuple[dict[int, Complex], Complex, Real, Real]:
        """For phi's two coefficients and fat's two times: the columns of those that are free, how
        z follows each, how far each is from its prior's centre, and that prior's spread."""
        model, columns = self.model, {}
        moves = np.zeros((4, len(self._rows), len(model.voxels)), np.complex64)
        if any(model.kspace.backwards) and len(model.delays) > 2:
            turned = 1j * model.weights * np.array(model.kspace.backwards)[:, None]
            whitened = np.einsum("uwv,wv->uv", self._roots, self._gathered(self._alone(turned)))
            follows = -np.einsum("wuv,wv->uv", self._roots.conj(), whitened)
            for at, function in enumerate(model.eddy_functions.astype(np.float32)):
                moves[at] = follows * function
                columns[at] = model.instant.forward(turned * function + self._spread(moves[at]))
        if with_fat_times and model.count > 1:
            encoding = model.encoding(model.species.coils, RELAXATION)
            overlaps = encoding.jacobians[1][0].overlaps()
            for row in 1, 2:
                rows = np.zeros(overlaps.shape, np.float32)
                rows[:, 0], rows[:, row] = -overlaps[:, row] / overlaps[:, 0], 1
                moves[1 + row, 1] = rows[:, 0] * model.densities[1]
                each = enumerate(model.weights[1])
                parts = [encoding.of_fat(echo, own[:, None] * rows) for echo, own in each]
                columns[1 + row] = np.concatenate(parts, axis=1)
        offsets = model.species.fat_times - fat_tissue(model.kspace.sequence).coordinates[:2, 0]
        return (
            columns,
            moves,
            np.append([0, 0], offsets),
            np.append([_EDDY_SPREAD] * 2, _FAT_SPREADS),
        )


def with_refined_coils(model: EchoModel, residual: Complex, weights: Real) -> EchoModel:
    """Each voxel counts as far as `weights` (voxel,) says."""
    given, ones = model.species.coils, np.ones(len(model.voxels))
    by_coil = residual.reshape(-1, given.shape[1], residual.shape[2])
    fields = coils.refined(given, ones, _ThroughOneCoil(model), by_coil, model.voxels, weights)
    size = np.linalg.norm(fields, axis=1)
    species = replace(model.species.times(size), coils=coils.normalised(fields))
    return replace(model, water=model.water * size, species=species)


class _ThroughOneCoil:
    """The samples (readout * echo, 1, sample) of the model's voxels, from that coil's field."""

    def __init__(self, model: EchoModel) -> None:
        self._model, self._weights = model, model.weights
        self._encoding = model.encoding(np.ones((len(model.voxels), 1)))
        self.frame: Frame = model.voxels.frame()

    def adjoint(self, samples: Complex) -> Complex:
        by_echo = samples.reshape(-1, self._weights.shape[1], samples.shape[2])
        return np.asarray(np.sum(self._weights.conj() * self._encoding.adjoint(by_echo), (0, 1)))[
            :, None
        ]

    def normal(self, weights: Real) -> Real:
        samples = self._encoding.forward(self._weights * self.frame.unpacked_complex(weights)[:, 0])
        return self.frame.packed(self.adjoint(samples))

    def overlaps(self) -> Real:
        powers = np.einsum("ssev,sev->v", self._model.products.real, np.abs(self._weights) ** 2)
        return np.asarray(powers[:, None])
