"""The MR-STAT fit: from a slice's starting estimate to its maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from mrstat.data.maps import Maps
from mrstat.data.messages import Estimate
from mrstat.fit.task import Method
from mrstat.physics.signal_table import Ranges
from mrstat.physics.tissue import LIMITS
from mrstat.pipeline.fits import fitted
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.solver.schedule import Effort

_POOL_LIMITS = {"exchange_rate": (4, 500), "r1": (0.1, 30), "spectral_weight": (-1, 2)}


@dataclass(frozen=True)
class Fit(Gadget):
    model: Literal["fast", "exact"] = "fast"
    solver: Literal["gauss-newton", "lbfgs"] = "gauss-newton"
    iterations: int = 40
    inner_iterations: int = 15
    tolerance: float = 0.001
    """Stop when the cost falls by less than this share."""
    precondition: bool = True
    """Of the conjugate gradients."""
    prior: float = 1.0
    """Strength of the edge-preserving regulariser: 1 follows the noise, and 0 turns it off."""
    uncertainty: bool = True
    b1_field: Literal["smooth", "voxel"] = "smooth"
    """How B1 is fitted, if it is."""
    b1_order: int = 6
    """Cosines along each axis of the smooth field."""
    memory_mb: float = 2000.0
    """For the echo trains that the exact model keeps."""
    method: Literal["default", "paper"] = "default"
    """paper: the published unknowns, undamped steps, and no drift, motion, fat or second fit."""
    t1_min_ms: float = 0.0
    """0: 15 if the scan can tell so short a T1, and else 50."""
    t1_max_ms: float = 1e3 * LIMITS["t1"][1]
    t2_min_ms: float = 1e3 * LIMITS["t2"][0]
    t2_max_ms: float = 1e3 * LIMITS["t2"][1]
    pool_exchange_rate: float | Literal["fit"] = "fit"
    """1/s, from the semisolid pool to the water."""
    pool_r1: float | Literal["fit"] = "fit"
    """1/s"""
    pool_spectral_weight: float | Literal["fit"] = "fit"
    """0: the pool absorbs all pulses on resonance alike. 1: each by its spectrum."""

    consumes = (Estimate,)
    produces = (Maps,)

    def __post_init__(self) -> None:
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")
        require(1 <= self.inner_iterations <= 1000, "inner_iterations must be 1 to 1000.")
        require(0 <= self.tolerance < 1, "tolerance must be at least 0 and below 1.")
        require(0 <= self.prior <= 100, "prior must be 0 to 100.")
        require(1 <= self.b1_order <= 16, "b1_order must be 1 to 16.")
        require(self.memory_mb >= 0, "memory_mb must not be negative.")
        for name, value in self._fixed_pool.items():
            least, most = _POOL_LIMITS[name]
            require(least <= value <= most, f"pool_{name} must be fit, or {least:g} to {most:g}.")
        for name, (low, high) in self._bounds.items():
            require(
                (low >= 1e-3 or (name, low) == ("t1", 0)) and max(2 * low, 2e-3) <= high <= 20,
                f"{name}_min_ms and {name}_max_ms must be 1 to 20000, and a factor of 2 apart.",
            )

    @property
    def takes_volumes(self) -> bool:
        return self.model == "fast"

    @property
    def _bounds(self) -> Ranges:
        return {
            "t1": (self.t1_min_ms / 1e3, self.t1_max_ms / 1e3),
            "t2": (self.t2_min_ms / 1e3, self.t2_max_ms / 1e3),
        }

    @property
    def _fixed_pool(self) -> dict[str, float]:
        given = {name: getattr(self, f"pool_{name}") for name in _POOL_LIMITS}
        return {name: value for name, value in given.items() if value != "fit"}

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        method = Method(
            as_published=self.method == "paper",
            model=self.model,
            b1_order=self.b1_order if self.b1_field == "smooth" else 0,
            memory=self.memory_mb * 1e6,
            precondition=self.precondition,
            regularisation=self.prior,
            bounds=self._bounds,
            fixed_pool=self._fixed_pool,
            uncertainty=self.uncertainty,
            effort=Effort(self.iterations, self.inner_iterations, self.tolerance, self.solver),
        )
        return fitted(messages, run, method)
