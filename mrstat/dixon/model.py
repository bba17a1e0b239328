"""The samples of all echoes of each pulse, from every voxel's water and fat.

    s[n, e] = Fourier( S (rho_w W_e m_w(n) + rho_f V_e F(t) m_f(n)) )

    W_e = exp(-d_e lambda + i b_e phi(x))

m_w and m_f are the trains of the first echo, and d_e is the time from that to echo e. Under a
spoiler nothing else of the train depends on B0 or T2*. b_e is 1 if the echo is read backwards, and
phi what eddy currents then add. F is the course of fat's peaks at each sample's own time, which
also shifts fat along the readout. V is W with fat's T2 in place of water's.

The echoes lie side by side on the coils' axis, as (readout, echo * coil, sample). *Weights* are
(species, echo, voxel), with water first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.messages import KSpace
from mrstat.data.species import Species
from mrstat.data.voxels import Voxels
from mrstat.dixon.fat_trains import FatTrain
from mrstat.encoding.choice import fast_model
from mrstat.encoding.mixture import table_rows
from mrstat.encoding.model import Jacobian
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import RELAXATION, Parameter, Tissue

# In half a readout. Beyond these, steps that take the readout as an instant would not converge.
_MOST_DECAY, _MOST_TURN = 0.5, np.pi / 3
_LEAST_WATER = 0.25  # of the density; with less, its T2 is too uncertain to say how fat's differs


@dataclass(frozen=True, eq=False, kw_only=True)
class _Dephased(Tissue):
    rate: Complex
    """(voxel,) lambda"""

    @property
    def decay_rate(self) -> Complex:
        return self.rate.astype(np.complex64)


@dataclass(frozen=True, eq=False)
class EchoModel:
    kspace: KSpace
    voxels: Voxels
    table: SignalTable
    """Of water."""
    fat_trains: tuple[FatTrain, ...]
    """Which add up to m_f F. There are none if the echoes cannot tell fat."""
    tissue: Tissue
    water: Complex
    """(voxel,) rho_w"""
    species: Species

    @property
    def count(self) -> int:
        """Of species."""
        return 1 + bool(self.fat_trains)

    @cached_property
    def densities(self) -> Complex:
        """(species, voxel)"""
        return np.array([self.water, self.species.fat][: self.count], np.complex64)

    @cached_property
    def rates(self) -> Complex:
        """(species, voxel) of the decay from echo to echo."""
        water, fat = np.abs(self.water), np.abs(self.species.fat)
        is_known = np.minimum(water / (water + fat + 1e-30) / _LEAST_WATER, 1)
        faster = is_known * (np.exp(-self.species.fat_times[1]) - 1 / self.tissue.values("t2"))
        own = self.species.rate
        return np.array([own, own + np.maximum(faster, -own.real)][: self.count])

    @cached_property
    def factors(self) -> Complex:
        """(species, echo, voxel) W and V."""
        phases = np.outer(self.kspace.backwards, self.species.eddy @ self.eddy_functions)
        exponents = 1j * phases - self.delays[:, None] * self.rates[:, None]
        return np.asarray(np.exp(exponents.astype(np.complex64)))

    @property
    def weights(self) -> Complex:
        return np.asarray(self.densities[:, None] * self.factors)

    @property
    def delays(self) -> Real:
        """(echo,) d"""
        times = self.kspace.sequence.echo_times
        return np.asarray(times - times[0])

    @property
    def eddy_functions(self) -> Real:
        """(2, voxel) of which phi is a sum."""
        return np.array([np.ones(len(self.voxels)), self.voxels.x])

    @cached_property
    def _trains(self) -> list[tuple[SignalTable, Tissue]]:
        """Water's, and then fat's."""
        fat = self.tissue.with_coordinate("pool", 0)
        for name, time in zip(RELAXATION, self.species.fat_times, strict=True):
            fat = fat.with_coordinate(name, time)
        return [(self.table, self.tissue), *((each.table, fat) for each in self.fat_trains)]

    @cached_property
    def _fat_weights(self) -> list[Real]:
        """Each (voxel,)."""
        return [each.weights(self.species.rate.imag / (2 * np.pi)) for each in self.fat_trains]

    @cached_property
    def courses(self) -> list[Complex]:
        """Each (echo, 1 or readout, 1, sample): a train's F, less the phase that its table has."""
        echoes, field = self.kspace.sequence.echo_times, self.kspace.sequence.tesla
        signs = np.where(self.kspace.backwards, -1, 1)[:, None, None]
        times = (echoes[:, None, None] + signs * self.kspace.trajectory.time)[:, :, None]
        return [
            (
                each.spectrum.course(times, field) * np.exp(2j * np.pi * each.offset * echoes[0])
            ).astype(np.complex64)
            for each in self.fat_trains
        ]

    @cached_property
    def products(self) -> Complex:
        """(species, species, echo, voxel) the inner products of a voxel's own signals."""
        rows = [table_rows(table, tissue)[:, 0, : table.rank] for table, tissue in self._trains]
        rows[1:] = [own * by[:, None] for own, by in zip(rows[1:], self._fat_weights, strict=True)]
        courses = [np.ones((len(self.delays), 1, 1, 1)), *self.courses]
        found = np.zeros((self.count, *self.factors.shape), np.complex64)
        for one, other in np.ndindex(len(rows), len(rows)):
            between = self._trains[one][0].basis.conj().T @ self._trains[other][0].basis
            mean = np.mean(courses[one].conj() * courses[other], axis=(1, 2, 3))
            trains = np.vecdot(rows[one] @ between.real, rows[other]) + 1j * np.vecdot(
                rows[one] @ between.imag, rows[other]
            )
            found[min(one, 1), min(other, 1)] += np.outer(mean, trains)
        return found * np.float32(self.kspace.trajectory.shape[1])

    @cached_property
    def instant(self) -> "EchoEncoding":
        """Without what lambda does during a readout."""
        return self.encoding(self.species.coils)

    def encoding(self, coils: Complex, free: tuple[Parameter, ...] = ()) -> "EchoEncoding":
        """As `instant`, for other `coils`. Fat has a row for each of `free`."""
        path = self.kspace.trajectory.instantaneous()
        jacobians = [
            fast_model(table, path, self.voxels, coils, True).at(tissue, free if at else ())
            for at, (table, tissue) in enumerate(self._trains)
        ]
        return EchoEncoding(
            self.courses, self._fat_weights, [[each] * len(self.delays) for each in jacobians]
        )

    @cached_property
    def timed(self) -> "EchoEncoding":
        path, jacobians = self.kspace.trajectory, []
        for at, (table, tissue) in enumerate(self._trains):
            rate = self.rates[min(at, 1)] * (half := np.ptp(path.time) / 2 or 1)
            rate = np.minimum(rate.real, _MOST_DECAY) + 1j * rate.imag.clip(-_MOST_TURN, _MOST_TURN)
            tissue = _Dephased(tissue.coordinates, tissue.semisolid, rate=rate / half)
            by_direction = {
                back: fast_model(table, own, self.voxels, self.species.coils, True).at(tissue)
                for back in sorted(set(self.kspace.backwards))
                for own in [replace(path, time=-path.time) if back else path]
            }
            jacobians.append([by_direction[back] for back in self.kspace.backwards])
        return EchoEncoding(self.courses, self._fat_weights, jacobians)

    @cached_property
    def water_gain(self) -> Real:
        """(voxel,) the norm of W."""
        return np.asarray(np.linalg.norm(self.factors[0], axis=0))

    @property
    def sensitivities(self) -> Complex:
        """(voxel, echo * coil) with which a model of one echo gives all of water's.

        Its density is then rho_w times `water_gain`.
        """
        each = (self.factors[0] / self.water_gain).T[:, :, None] * self.species.coils[:, None]
        return np.asarray(each.reshape(len(each), -1))

    def set_aside(self) -> Complex:
        """The samples that such a model lacks: fat, and what lambda does during a readout."""
        samples = self.timed.forward(self.weights)
        samples -= self.instant.forward(self.weights[:1])
        return samples


@dataclass(frozen=True, eq=False)
class EchoEncoding:
    courses: list[Complex]
    fat_weights: list[Real]
    jacobians: list[list[Jacobian]]
    """By train and echo."""

    def forward(self, weights: Complex) -> Complex:
        """`weights` may lack fat."""
        echoes = []
        for echo, (water, *fat) in enumerate(weights.swapaxes(0, 1)):
            echoes.append(self.jacobians[0][echo].forward(water[:, None]))
            if fat:
                echoes[-1] += self.of_fat(echo, fat[0][:, None])
        return np.concatenate(echoes, axis=1)

    def of_fat(self, echo: int, rows: Complex) -> Complex:
        """One echo's samples, from weights (voxel, row)."""
        trains = zip(self.jacobians[1:], self.fat_weights, strict=True)
        parts = [own[echo].forward(rows * by[:, None]) for own, by in trains]
        for part, course in zip(parts, self.courses, strict=True):
            part *= course[echo]
        return np.asarray(sum(parts[1:], parts[0]))

    def adjoint(self, samples: Complex) -> Complex:
        water, *fats = self.jacobians
        weights = []
        for echo, own in enumerate(np.split(samples, len(water), axis=1)):
            fat = [
                by * each[echo].adjoint(own * course[echo].conj())[:, 0]
                for each, course, by in zip(fats, self.courses, self.fat_weights, strict=True)
            ]
            weights.append([water[echo].adjoint(own)[:, 0], *[sum(fat)] * bool(fat)])
        return np.array(weights).swapaxes(0, 1)
