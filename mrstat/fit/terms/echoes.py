"""What several echoes of each pulse add: fat, B0 and T2*, and the coils that they share.

The voxels' own steps see only water. Its echoes are to them further coils, and all that this
leaves out is taken from the samples: see `dixon/model.py`. Fat's share is that of the densities'
parts along their common phase, so that noise makes no fat where there is none.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.data.species import Species
from mrstat.dixon.denoising import denoised
from mrstat.dixon.model import EchoModel
from mrstat.dixon.spacing import Spacing
from mrstat.dixon.step import Step, with_refined_coils
from mrstat.findings import Figures, Finding
from mrstat.fit.images import visible_voxels
from mrstat.fit.objective import Fit, Term
from mrstat.fit.task import Task
from mrstat.physics.tissue import PARAMETERS, RELAXATION, Parameter
from mrstat.solver.problem import Iterate, Problem

_TRUNCATION = 0.01  # of water's table, which here only steers a step or serves a small correction
_SETTLED = 0.01  # of the signal, that a step has moved
_COILS_SETTLED = 0.5  # a step's gain
_LAST_ROUNDS = 3
_LONGEST_DECAY = 1.0  # s of T2*, which a few milliseconds cannot tell from any longer
_UNMEASURED = 0.01  # of the mean density of samples
_FEW = 0.005  # of the voxels
_JUMP = 0.3  # of fat's shift, between neighbours
_DISPLACED = 0.4  # voxels; the model holds a third
_WEIGHTED = 0.025  # error of the fat fraction from a time that is held


@dataclass(frozen=True, eq=False)
class Echoes(Term):
    name = "echoes"
    species: Species
    set_aside: Complex
    """(readout, echo * coil, sample). Both are in the data's units."""
    are_coils_settled: bool
    is_settled: bool = False
    water: tuple[Complex, Complex] | None = None
    """The voxels' sensitivities and density that go with it, if they are not the estimate's."""

    @classmethod
    def of(cls, task: Task) -> Self:
        species, samples = task.estimate.species, task.estimate.set_aside
        assert species and samples is not None
        return cls(species, samples, species.coils.shape[1] == 1)

    def carried(self, fit: Fit) -> Self:
        """The echoes tell fat and B0 under any model of water's train."""
        point = fit.point
        return replace(self, water=(point.problem.model.sensitivities, point.density * fit.scale))

    def prepared(self, task: Task) -> Task:
        if not self.water:
            return task
        estimate = replace(task.estimate, sensitivities=self.water[0], density=self.water[1])
        return replace(task, estimate=estimate)

    def applied(self, problem: Problem) -> Problem:
        samples = problem.samples - self.set_aside * np.float32(1 / problem.scale)
        return replace(problem, model=problem.model.without_decay(), samples=samples)

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        point, step = fit.point, Step(self._model(fit), fit.point.misfit)
        # Fat has not followed what B1 has done since the last step.
        residual = step.model.set_aside() + point.residual
        residual -= fit.bare.samples - point.problem.samples
        model, residual, moved = step.taken(residual, set(RELAXATION) <= set(fit.task.free))
        if not self.are_coils_settled:
            model = with_refined_coils(model, residual, np.maximum(fit.misfit.weights, 0.1))
        term = replace(
            self,
            species=model.species.times(fit.scale),
            set_aside=model.set_aside() * np.float32(fit.scale),
        )
        own = point.problem.model.with_coils(model.sensitivities)
        problem = term.applied(replace(point.problem, model=own, samples=fit.bare.samples))
        amplitude = model.water * model.water_gain * np.sqrt(point.jacobian.overlaps()[:, 0])
        x = point.x.copy()
        problem.unknowns.split(x)[0][:, :2] = np.column_stack([amplitude.real, amplitude.imag])
        reached = Iterate(problem, x)
        are_settled = self.are_coils_settled or fit.gain(reached) < _COILS_SETTLED
        is_settled = are_settled and moved < max(_SETTLED, point.misfit / point.signal / 4)
        return replace(term, are_coils_settled=are_settled, is_settled=is_settled), reached

    def refined(self, fit: Fit) -> tuple[Self, Iterate]:
        """The voxels' last steps have moved the water that fat, B0 and T2* were found beside."""
        term, trial = self, replace(fit, schedule=fit.schedule.afresh())
        for _ in range(_LAST_ROUNDS):
            term, trial.point = term.updated(trial)
            trial.iterate(1)
            if term.is_settled:
                break
        return term, trial.point

    def _model(self, fit: Fit) -> EchoModel:
        assert fit.tables
        point, species = fit.point, self.species.times(1 / fit.scale)
        table = fit.tables.table.truncated(_TRUNCATION)
        fat = fit.tables.fat_trains if species.spectrum else ()
        kspace, voxels = fit.task.estimate.kspace, point.problem.model.voxels
        model = EchoModel(kspace, voxels, table, fat, point.tissue, point.density, species)
        return replace(model, water=point.density / model.water_gain)

    def _shown(self, fit: Fit, model: EchoModel) -> Boolean:
        """(voxel,) those with a signal of water or fat."""
        sizes = np.sqrt(np.einsum("ssev->sv", model.products.real) / model.delays.size)
        amplitude = np.sum(model.densities * sizes, axis=0) * model.water_gain
        amplitude /= np.sqrt(fit.point.residual.shape[2])
        return visible_voxels(fit.point, fit.noise, amplitude)

    def own_maps(self, fit: Fit, deviations: dict[Parameter, Real]) -> dict[str, Real]:
        model, spacing = self._model(fit), self._spacing(fit)
        step, shown = Step(model, fit.noise), self._shown(fit, model)
        total = model.densities.sum(axis=0) + 1e-30
        power = np.einsum("ssev,sev->v", model.products.real, np.abs(model.weights) ** 2)
        uneven = np.mean(1 / step.density[step.density > _UNMEASURED])  # which amplifies the noise

        def smoothed(values: Complex, slopes: Complex) -> tuple[Complex, Real]:
            """With the error from the noise and from the misfit that has been absorbed."""
            unit = step.variance(slopes)
            noise = fit.noise * np.sqrt(uneven * unit)
            values, noise = denoised(model.voxels, values, noise, fit.schedule.strength)
            return values, np.sqrt(noise**2 + 2 * fit.absorbed**2 * power * unit)

        slopes = np.zeros((model.count + 1, total.size), complex)
        slopes[-1] = 1 / step.span
        rate, spread = smoothed(self.species.rate, slopes)
        maps = {"b0": rate.imag / (2 * np.pi), "b0_sd": spread / (2 * np.pi), "pd": np.abs(total)}
        if spacing.tells_decay:
            time = 1 / np.maximum(rate.real, 1 / _LONGEST_DECAY)
            maps["t2star"] = np.where(fit.visible, time, np.nan)
            maps["t2star_sd"] = np.minimum(spread * maps["t2star"] ** 2, _LONGEST_DECAY)
        if self.species.spectrum:
            water, fat = model.densities / total
            slopes[:] = -fat / total, water / total, 0 * total
            fraction, by_noise = smoothed(fat.real, slopes)
            fraction = fraction.clip(0, 1)
            by_water = fraction * (1 - fraction) * _density_error(fit, deviations)
            maps |= {"ff": fraction, "ff_sd": np.minimum(np.hypot(by_noise, by_water), 1)}
        return {name: np.where(shown, values, np.nan) for name, values in maps.items()}

    def _spacing(self, fit: Fit) -> Spacing:
        spacing = Spacing.under(fit.task.estimate.kspace.sequence, self.species.spectrum)
        return spacing if self.species.spectrum else replace(spacing, amplification=np.inf)

    def findings(self, fit: Fit) -> Iterator[Finding]:
        kspace, spacing, team = fit.task.estimate.kspace, self._spacing(fit), fit.point.team
        figures: Figures = {"cause": "sequence"}
        if not spacing.tells_decay:
            yield Finding("two_echoes", "note", figures)
            if any(kspace.backwards):
                yield Finding("opposed_echoes", "doubtful", figures)
        elif not spacing.tells_fat:
            yield Finding("fat_not_separated", "warning", figures)
        elif spacing.is_poor:
            figures["amplification"] = spacing.amplification
            yield Finding("fat_poorly_separated", "warning", figures)
        if spacing.tells_fat and (error := float(np.max(_density_error(fit, {}))) / 4) > _WEIGHTED:
            yield Finding("fat_weighted", "doubtful", {"error": error, "cause": "sequence"})

        voxels = fit.point.problem.model.voxels.whole
        shown, b0 = map(team.joined, (self._shown(fit, self._model(fit)), self.species.rate.imag))
        b0, others = b0 / (2 * np.pi), voxels.neighbours
        jumps = shown[others] & (
            np.abs(b0[others] - b0[:, None]) > -_JUMP * kspace.sequence.fat_shift
        )
        if spacing.tells_fat and (share := float(jumps[shown].any(axis=1).mean())) > _FEW:
            yield Finding("swapped", "doubtful", {"share": share})
        shifts = np.abs(b0[shown]) * np.ptp(kspace.trajectory.time)
        if (shift := float(np.quantile(shifts, 0.98))) > _DISPLACED:
            yield Finding("displaced", "doubtful", {"shift_voxels": shift})

    def record(self, fit: Fit) -> dict[str, Any]:
        kspace, species = fit.task.estimate.kspace, self.species
        entry: dict[str, Any] = {
            "te_ms": np.round(1e3 * kspace.sequence.echo_times, 4).tolist(),
            "backwards": list(kspace.backwards),
            "backwards_phase_deg": np.round(np.degrees(species.eddy), 2).tolist(),
        }
        if species.spectrum:
            t1, t2 = np.round(1e3 * np.exp(species.fat_times), 1).tolist()
            entry["fat"] = {"t1_ms": t1, "t2_ms": t2, **vars(species.spectrum)}
        return {"echoes": entry}


def _density_error(fit: Fit, deviations: dict[Parameter, Real]) -> Real:
    """(voxel,) or (1,) of water's logarithm, from the errors of its T1 and T2."""
    echoes, *rows = fit.task.determination.probes["typical"]
    squares = np.zeros(1)
    for name in RELAXATION:
        slope = np.vdot(echoes, rows[PARAMETERS.index(name)]).real / np.vdot(echoes, echoes).real
        squares = squares + (slope * deviations.get(name, fit.errors.get(name, 0))) ** 2
    return np.sqrt(squares)
