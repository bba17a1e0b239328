"""`mrstat.Model`: a slice's forward model in the form that an optimiser asks for.

The unknowns x are real, and so is the residual r = s(x) - y, whose complex numbers are pairs. With
A_0 the encoding of each voxel's echoes and A_p that of their derivatives (`encoding/model.py`):

    J dx = A_0 d_rho + sum over p of A_p (rho d_theta_p)
"""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from mrstat.api import reconstruct
from mrstat.arguments import Numbers, checking
from mrstat.cluster import Cluster
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.team import ALONE
from mrstat.errors import InputError
from mrstat.fit.objective import Fit
from mrstat.fit.search import Search
from mrstat.fit.solve import solved
from mrstat.fit.whole_slice import fit_slice
from mrstat.physics.signals import NAMES, Name, given_values
from mrstat.physics.tissue import PARAMETERS, Tissue
from mrstat.pipeline.gadget import Run, require
from mrstat.scan import Scan


class Model:
    """One slice's forward model, with the coils and fields that mrstat's own fit found.

    `unknown` names what each voxel has besides its complex density. The rest stays as it was
    fitted. `slice` is the slice's counter, and `options` are those of `reconstruct`.

    A vector x is (2 + unknown, voxel), flattened: the real and the imaginary density, then
    log T1, log T2, log B1, B0 in Hz or the pool's coordinate. Voxels run as in `image[mask]`.
    """

    samples: Complex
    """(readout, coil, sample) whitened, compressed, and scaled for a density of about 1."""
    mask: Real
    """(phase, read) the voxels that are modelled, over all that is encoded."""
    coils: Complex
    """(phase, read, coil) the sensitivities, whose squares sum to 1."""
    noise: float
    """The standard deviation of a complex sample."""
    limits: tuple[Real, Real]
    """The least and the greatest x for which the model holds."""

    @checking
    def __init__(
        self,
        scan: Scan | str | Path | list[Scan | str | Path],
        *,
        unknown: Collection[Name] = ("t1", "t2"),
        slice: int = 0,
        **options: Any,
    ) -> None:
        require("output" not in options, "A Model writes no files. Leave out output.")
        fit, self._names = _fit_of(scan, slice, options), tuple(dict.fromkeys(unknown))
        require(not fit.task.estimate.species, "A Model takes one echo for each pulse.")
        self._rows = [NAMES.index(name) for name in self._names]
        self._free = tuple(PARAMETERS[row] for row in self._rows)
        for name, parameter in zip(self._names, self._free, strict=True):
            require(
                parameter in fit.task.free,
                f"{name} cannot be unknown, since mrstat's own fit holds it: the scan does not "
                'determine it, or it was not asked for, as with b0="fit". Leave it out of unknown.',
            )
        self._fitted, self._model = fit.point, fit.point.problem.model
        if fit.tables:
            model = fit.tables.for_any_tissue().first().with_coils(self._model.sensitivities)
            self._model = fit.with_model(model).model
        self._voxels, self._kept = self._model.voxels, (np.zeros(0), fit.point.jacobian)
        self.samples, self.noise = fit.point.problem.samples, float(fit.noise)
        self.mask, self.coils = self._voxels.mask, self._voxels.image(self._model.sensitivities)
        self._order = self._voxels.numbers[self.mask]  # the model's own runs column by column
        box = Tissue.of(**{str(name): ends for name, ends in fit.task.ranges.items()}).coordinates
        box = fit.tables.table.spline.box if fit.tables else box
        low, high = np.vstack([[[-np.inf, np.inf]] * 2, box[self._rows]]).T
        self.limits = low.repeat(self._order.size), high.repeat(self._order.size)

    @checking
    def vector(self, density: Any = None, **values: Numbers) -> Real:
        """x within the `limits`, from numbers or images. What is not given is mrstat's own fit."""
        if strange := values.keys() - set(self._names):
            raise InputError(f"{min(strange)} is not among the unknowns, {self._names}.")
        own, tissue = self._values(self._fitted.tissue), self._fitted.tissue
        own |= {name: self._picked(name, each, own[name]) for name, each in values.items()}
        own["mpf"] = np.maximum(own["mpf"], 0)  # noise takes a fitted one below it
        t1, t2, b1, b0, fraction = given_values(**own)
        rows = Tissue.of(t1, t2, b1, b0, tissue.values("pool"))
        if "mpf" in values:
            rows = rows.with_pool(tissue.semisolid, fraction / (1 - fraction))
        rho = self._fitted.density
        rho = rho if density is None else self._picked("density", density, rho)
        x = np.vstack([rho.real, rho.imag, rows.coordinates[self._rows]])[:, self._order]
        return np.asarray(np.clip(x.ravel(), *self.limits))

    @checking
    def maps(self, x: Numbers) -> dict[str, Real]:
        """Images of the complex "density" and of each unknown in its unit. NaN beyond `mask`."""
        density, tissue = self._unpacked(x)
        values = {"density": density} | {name: self._values(tissue)[name] for name in self._names}
        return {n: np.where(self.mask, self._voxels.image(v), np.nan) for n, v in values.items()}

    @checking
    def forward(self, x: Numbers) -> Complex:
        """(readout, coil, sample) that the scan would give."""
        density, jacobian = self._at(x)
        return np.asarray(jacobian.forward(density[:, None]), complex)

    @checking
    def residual(self, x: Numbers) -> Real:
        """`forward` less `samples`, flattened, with each real part followed by its imaginary."""
        return np.asarray((self.forward(x) - self.samples).ravel().view(float))

    @checking
    def jacobian(self, x: Numbers) -> LinearOperator:
        """The derivative of `residual`, with its adjoint. Both are real."""
        (density, jacobian), shape = self._at(x), self.samples.shape

        def forward(step: Real) -> Real:
            rows = self._as_rows(_real(step))
            weights = np.vstack([rows[0] + 1j * rows[1], density * rows[2:]]).T.copy()
            return np.asarray(jacobian.forward(weights), complex).ravel().view(float)

        def adjoint(change: Real) -> Real:
            first, *rest = jacobian.adjoint(_real(change).view(complex).reshape(shape)).T
            rows = np.array([first.real, first.imag, *((density.conj() * w).real for w in rest)])
            return np.asarray(rows[:, self._order].ravel(), float)

        return LinearOperator((2 * self.samples.size, np.size(x)), forward, adjoint, dtype=float)

    def _at(self, x: Numbers) -> tuple[Complex, Any]:
        """An optimiser asks for the residual and the Jacobian at one point, which is kept."""
        (density, tissue), (low, high) = self._unpacked(x), self.limits
        if np.any((np.less(x, low - 1e-6)) | np.greater(x, high + 1e-6)):
            raise InputError("x leaves the model's limits. Give the optimiser those as its bounds.")
        if not np.array_equal(self._kept[0], tissue.coordinates):
            self._kept = tissue.coordinates, self._model.at(tissue, self._free)
        return density, self._kept[1]

    def _unpacked(self, x: Numbers) -> tuple[Complex, Tissue]:
        size = self.limits[0].size
        if np.shape(x) != (size,) or not np.isfinite(x).all():
            raise InputError(f"x must be {size} finite numbers. Make one with the method vector.")
        rows, tissue = self._as_rows(np.asarray(x)), self._fitted.tissue
        for parameter, row in zip(self._free, rows[2:], strict=True):
            tissue = tissue.with_coordinate(parameter, row)
        return rows[0] + 1j * rows[1], tissue

    def _as_rows(self, x: Real) -> Real:
        """(2 + unknown, voxel) in the model's order."""
        rows = np.empty((2 + len(self._free), self._order.size))
        rows[:, self._order] = x.reshape(rows.shape)
        return rows

    def _values(self, tissue: Tissue) -> dict[str, Real]:
        return {name: tissue.values(name) for name in PARAMETERS[:4]} | {
            "mpf": tissue.pool_fraction
        }

    def _picked(self, name: str, image: Any, fitted: Real) -> Real:
        """(voxel,) with the `fitted` values in place of NaN."""
        try:
            require(np.shape(image) in ((), self.mask.shape), "")
            own = self._voxels.pick(np.broadcast_to(image, self.mask.shape))
            require(not np.isinf(own).any(), "")
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or an image of {self.mask.shape}.") from None
        return np.where(np.isnan(own), fitted, own)


def _real(vector: Real) -> Real:
    require(not np.iscomplexobj(vector), "The Jacobian is real. Give it real vectors.")
    return np.ascontiguousarray(vector, float).ravel()


class _Found(Exception):
    """Ends a reconstruction with the `Fit` that was wanted."""


class _OneSlice(Cluster):
    """Does a pipeline's work, until that is the fit of the wanted slice."""

    def __init__(self, wanted: int) -> None:
        super().__init__()
        self._wanted = wanted

    def share(self, work: Any, tasks: Any, tables: Any, report: Any) -> Any:
        if work is fit_slice and tasks[0].estimate.kspace.slice == self._wanted:
            raise _Found(
                Search(tasks[0], partial(solved, team=ALONE, tables=tables, report=report))
            )
        return super().share(work, tasks, tables, report)

    def each(self, work: Any, jobs: Any, tables: Any) -> Any:
        raise InputError("A Model is of one slice of a 2D scan, and this scan is 3D.")


def _fit_of(scan: Any, wanted: int, options: dict[str, Any]) -> Fit:
    try:
        result = reconstruct(scan, _run=Run(cluster=_OneSlice(wanted)), **options)
    except _Found as found:
        search: Search = found.args[0]
        return search.best
    numbers = ", ".join(dict.fromkeys(str(maps.slice) for maps in result.maps))
    raise InputError(
        f"The slice {wanted} was not fitted. Give a pipeline with the gadget fit, and one of the "
        f"scan's slices: {numbers}."
    )
