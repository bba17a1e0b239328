"""What a gadget in another package may rely on. See docs/pipelines.md."""

from mrstat.errors import InputError
from mrstat.formats.header import Header
from mrstat.formats.maps import Maps
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Estimate, KSpace, Noise, Protocol, Readout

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
