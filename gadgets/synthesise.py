"""Conventional contrasts from the maps, as ideal spin-echo sequences would give them.

spin echo:  PD (1 - exp(-TR / T1)) exp(-TE / T2)
FLAIR:      PD |1 - 2 exp(-TI / T1) + exp(-TR / T1)| exp(-TE / T2)
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.maps import Maps
from mrstat.pipeline.gadget import Gadget, Run, require


@dataclass(frozen=True)
class Synthesise(Gadget):
    t1w_tr_ms: float = 500.0
    t2w_te_ms: float = 100.0
    long_tr_ms: float = 4500.0
    short_te_ms: float = 10.0
    flair_tr_ms: float = 15000.0
    flair_null_t1_ms: float = 3500.0
    """The T1 of the fluid that FLAIR makes dark."""

    consumes = (Maps,)
    produces = (Maps,)

    def __post_init__(self) -> None:
        require(min(astuple(self)) > 0, "every time must be above 0.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        for message in messages:
            if isinstance(message, Maps) and {"t1", "t2"} <= message.images.keys():
                message = replace(message, images={**message.images, **self._contrasts(message)})
            yield message

    def _contrasts(self, maps: Maps) -> dict[str, Real]:
        t1, t2, density = maps.images["t1"] * 1e3, maps.images["t2"] * 1e3, maps.images["pd"]
        null, tr = self.flair_null_t1_ms, self.flair_tr_ms
        ti = null * np.log(2 / (1 + np.exp(-tr / null)))
        recovered = 1 - np.exp(-self.long_tr_ms / t1)
        parts = {
            "t1w": (1 - np.exp(-self.t1w_tr_ms / t1), self.short_te_ms),
            "t2w": (recovered, self.t2w_te_ms),
            "pdw": (recovered, self.short_te_ms),
            "flair": (np.abs(1 - 2 * np.exp(-ti / t1) + np.exp(-tr / t1)), self.t2w_te_ms),
        }
        return {
            name: np.nan_to_num(density * z * np.exp(-te / t2)) for name, (z, te) in parts.items()
        }
