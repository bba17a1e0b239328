"""What the user knows about a scan beyond its raw data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np

from mrstat.errors import InputError
from mrstat.formats.field_map import FieldMap
from mrstat.physics.sequence import Sequence
from mrstat.physics.table import Ranges
from mrstat.physics.tissue import LIMITS

_B0_SPOILED = 100.0  # Hz
_B0_BALANCED = 0.35  # of 1 / TR; nearer the stop bands the signal is too irregular to tabulate


@dataclass(frozen=True, kw_only=True)
class Options:
    sequence: Sequence | Path | None = None
    """A path is a Pulseq file, a table, or a folder of them."""
    b1: Literal["fit", "nominal"] | FieldMap = "fit"
    b0: Literal["fit", "zero"] | FieldMap = "zero"

    @classmethod
    def of(
        cls, sequence: Sequence | str | Path | None, b1: str | Path = "fit", b0: str | Path = "zero"
    ) -> Self:
        """As a user gives them. Maps are read here, so that a bad one is refused at once."""
        sequence = Path(sequence) if isinstance(sequence, str) else sequence
        if isinstance(sequence, Path) and not sequence.exists():
            raise InputError(f"The sequence {sequence} does not exist. Check the path.")
        return cls(
            sequence=sequence,
            b1="fit"
            if b1 == "fit"
            else "nominal"
            if b1 == "nominal"
            else _map(b1, "b1", "nominal"),
            b0="fit" if b0 == "fit" else "zero" if b0 == "zero" else _map(b0, "b0", "zero"),
        )

    @property
    def record(self) -> dict[str, str]:
        fields = {"b1": self.b1, "b0": self.b0}
        return {key: how if isinstance(how, str) else how.name for key, how in fields.items()}

    def ranges(self, sequence: Sequence) -> Ranges:
        """What a signal table must cover, as far as that is known from the header."""
        reach = _B0_SPOILED if sequence.spoiler else _B0_BALANCED / float(np.median(sequence.tr))
        return {
            **LIMITS,
            "b1": (1, 1) if self.b1 == "nominal" else LIMITS["b1"],
            "b0": (-reach, reach) if self.b0 == "fit" else (0, 0),
        }


def _map(source: str | Path, kind: Literal["b1", "b0"], plain: str) -> FieldMap:
    if not Path(source).is_file():
        raise InputError(
            f"--{kind} is {str(source)!r}. Use fit, {plain}, or a NIfTI file that exists."
        )
    return FieldMap.load(Path(source), kind)
