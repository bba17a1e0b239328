"""The text that opens a measurement: named buffers in two languages, read as one flat table.

    sKSpace.lBaseResolution = 256                                  ASCCONV, in MeasYaps
    <ParamDouble."flReadoutOSFactor"> { <Precision> 6  2.0 }       XProtocol, in the others

XProtocol is a tree, but the names needed here mean the same wherever they stand.
"""

import math
import re
from collections.abc import Mapping

_WORD = rb'"[^"]{0,4096}+"|[^\s<>{}"]++'
_ATTRIBUTE = rb"\s*+<\w++>\s*+(?:" + _WORD + rb"|\{[^{}]*+\})"
_PARAMETER = re.compile(
    rb'<Param(?:Long|Double|String)\."(\w++)">\s*+\{(?:%b){0,32}+\s*+(%b)' % (_ATTRIBUTE, _WORD)
)
_ASSIGNMENT = re.compile(rb'^([\w.\[\]]++)[ \t]*+=[ \t]*+(".*"|[^\s#]++)', re.MULTILINE)
_LANGUAGES = {
    b"MeasYaps": _ASSIGNMENT,
    b"Dicom": _PARAMETER,
    b"Config": _PARAMETER,
    b"Meas": _PARAMETER,
}


class Protocol:
    """Names are in any letter case, which changes between versions. Zeros are not stored."""

    def __init__(self, buffers: Mapping[bytes, bytes]) -> None:
        self._values: dict[str, bytes] = {}
        for buffer, pattern in _LANGUAGES.items():
            for match in pattern.finditer(buffers.get(buffer, b"")):
                if value := match[2].strip(b'"'):
                    self._values.setdefault(match[1].decode().lower(), value)

    def text(self, name: str) -> str:
        value = self._values.get(name.lower(), b"")
        try:
            text = value.decode()
        except UnicodeDecodeError:
            text = value.decode("latin-1")
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()

    def number(self, name: str) -> float:
        """0 if there is none."""
        text = self.text(name)
        try:
            value = float(int(text, 16) if text.startswith("0x") else text)
        except (ValueError, OverflowError):
            return 0.0
        return value if math.isfinite(value) else 0.0

    def array(self, name: str) -> dict[int, float]:
        """By index, in rising order."""
        element = re.compile(re.escape(name.lower()) + r"\[(\d{1,6})\]")
        found = filter(None, map(element.fullmatch, self._values))
        return dict(sorted((int(match[1]), self.number(match[0])) for match in found))

    def coils(self, selection: int) -> dict[int, str]:
        """The name of the coil element on each channel of the VD layout."""
        names, number = {}, 0
        elements = f"sCoilSelectMeas.aRxCoilSelectData[{selection}].asList"
        while channel := self.number(f"{elements}[{number}].lADCChannelConnected"):
            names[int(channel) - 1] = ":".join(
                self.text(f"{elements}[{number}].sCoilElementID.{part}")
                for part in ("tCoilID", "lCoilCopy", "tElement")
            )
            number += 1
        return names
