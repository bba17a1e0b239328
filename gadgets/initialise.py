"""The fit's starting point: rough tissue and coil sensitivities, and a density to suit them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from mrstat.data.messages import Estimate, KSpace
from mrstat.physics.fat import Spectrum
from mrstat.physics.field_strength import t1_factor
from mrstat.physics.tissue import LIMITS
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.pipeline.preview import on_protocol, previewed
from mrstat.start.estimate import first_estimate, prepare_search, tells_enough

_USUAL_T1_MS = 1000


@dataclass(frozen=True)
class Initialise(Gadget):
    search: bool = True
    """Find each region's tissue at low resolution. False: t1_ms and t2_ms everywhere."""
    t1_ms: float = 0.0
    """0: 1000 at 3 T, and as brain's T1 changes at another field."""
    t2_ms: float = 100.0
    iterations: int = 3
    """Of LSQR. More would fit mostly noise and the error of the rough tissue."""
    fat_spectrum: str = "liver"
    """For several echoes: liver, or peaks as PPM:SIZE from water, such as "-3.4:0.8 -2.6:0.2"."""

    consumes = (KSpace,)
    produces = (Estimate,)

    def __post_init__(self) -> None:
        for name, value, (low, high) in (
            ("t1_ms", self.t1_ms or _USUAL_T1_MS, LIMITS["t1"]),
            ("t2_ms", self.t2_ms, LIMITS["t2"]),
        ):
            require(low <= value / 1e3 <= high, f"{name} must be {low * 1e3:g} to {high * 1e3:g}.")
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")
        Spectrum.read(self.fat_spectrum)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        if self.search:
            messages = on_protocol(messages, lambda p: prepare_search(p, run.options, run.tables))
        return previewed(
            messages,
            run,
            KSpace,
            self._estimate,
            lambda kspace, estimate, _: replace(estimate, kspace=kspace),
            self._early_estimate,
        )

    def _early_estimate(self, preview: KSpace, run: Run) -> Estimate | None:
        return self._estimate(preview, run) if tells_enough(preview, run.options) else None

    def _estimate(self, kspace: KSpace, run: Run) -> Estimate:
        t1_ms = self.t1_ms or round(_USUAL_T1_MS * t1_factor(kspace.sequence.tesla), -2)
        of_one_echo = partial(
            first_estimate,
            options=run.options,
            tables=run.tables,
            t1=t1_ms / 1e3,
            t2=self.t2_ms / 1e3,
            search=self.search,
            iterations=self.iterations,
        )
        if not kspace.backwards[1:]:
            return of_one_echo(kspace)[0]
        from mrstat.dixon.start import estimate_of_echoes  # which most scans do without

        require(isinstance(run.options.b0, str), "Several echoes measure B0. Leave out the B0 map.")
        return estimate_of_echoes(kspace, Spectrum.read(self.fat_spectrum), run.tables, of_one_echo)
