"""What a gadget in another package may rely on. See docs/pipelines.md."""

from mrstat.data.header import Header
from mrstat.data.maps import Maps
from mrstat.data.messages import Estimate, KSpace, Noise, Protocol, Readout
from mrstat.errors import InputError
from mrstat.pipeline.gadget import Gadget, Run

__all__ = [
    "Estimate",
    "Gadget",
    "Header",
    "InputError",
    "KSpace",
    "Maps",
    "Noise",
    "Protocol",
    "Readout",
    "Run",
]
