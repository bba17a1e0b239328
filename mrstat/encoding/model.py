"""What the solver asks of a signal model.

Sample i of readout n, in coil c, is a sum over voxels v:

    s[n, c, i] = sum_v rho_v S[v, c] m_v(n) exp(-2 pi i k[n, i] . r_v - t[n, i] lambda_v)

Here m is the echo train and lambda = 1 / T2 + 2 pi i B0. At fixed tissue, a model gives its
Jacobian: a linear map from complex weights (voxel, row) to samples. Row 0 is the derivative for
rho_v, and so the voxel's signal. Each further row is its derivative for one free parameter, the
change of lambda included. The paper's M rho uses row 0 alone. The solver's own unknowns follow
by the chain rule.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.lanes import Frame
from mrstat.compute.spline import Spline
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.physics.tissue import Parameter, Tissue


class Normal(Protocol):
    """What normal equations need of a `Jacobian`."""

    def adjoint(self, samples: Complex) -> Complex:
        """Weights (voxel, row) from samples (readout, coil, sample)."""

    @property
    def frame(self) -> Frame:
        """Of the model's voxels, in its precision."""

    def normal(self, weights: Real) -> Real:
        """`adjoint` after `forward`, or a cheaper Hermitian approximation of it, in the `frame`."""

    def overlaps(self) -> Real:
        """(voxel, row) the real inner product of the echo train with each row."""


class Jacobian(Normal, Protocol):
    def forward(self, weights: Complex) -> Complex:
        """Samples (readout, coil, sample) from `weights` (voxel, row). Later rows may be absent."""

    def band(self, width: int) -> Callable[[slice], Real]:
        """Approximate inner products of each voxel's rows with those further down its column.

        For a block of the `frame`, the function gives (y, width + 1, row, row, 2, lane).
        The upper voxel is the conjugated one. A model with a `spectrum` gives distance 0 alone.
        """

    def spectrum(self) -> Real | None:
        """(phase, read) the density of samples in k-space, if `band` does not account for it."""


class Model(Protocol):
    dtype: ClassVar[type]
    """Of its samples."""

    @property
    def voxels(self) -> Voxels: ...

    @property
    def trajectory(self) -> Trajectory: ...

    @property
    def sensitivities(self) -> Complex:
        """(voxel, coil)"""

    def with_coils(self, sensitivities: Complex) -> "Model": ...

    def without_decay(self) -> "Model":
        """The model with every sample taken at the echo time."""

    def smoothed_in_b1(self, width: float) -> "Model":
        """The model without what changes within about that `width` of log B1, if it can be."""

    def with_spline(self, spline: Spline) -> "Model":
        """A fast model with other coefficients for its table's basis."""

    def closer(self) -> "Model | None":
        """The same model with a slower but truer `normal`, if there is one."""

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> Jacobian:
        """Two `partners` for each voxel add a last row: see `with_mixture`."""


def normal_product(jacobian: Normal, weights: Complex) -> Complex:
    """`Jacobian.normal` for `weights` (voxel, row)."""
    return jacobian.frame.unpacked_complex(jacobian.normal(jacobian.frame.packed(weights + 0j)))
