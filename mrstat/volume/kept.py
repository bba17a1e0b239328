"""Finished planes on disk, so that a run that was interrupted goes on where it stopped."""

import contextlib
import json
import zipfile
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps, Signals
from mrstat.findings import Finding
from mrstat.fit.whole_slice import FittedB1, Shared
from mrstat.physics.semisolid import KnownPool, Semisolid
from mrstat.writing.results import plain


@dataclass(frozen=True, eq=False)
class Fitted:
    """What the gadgets made of one plane."""

    maps: Maps | None
    record: dict[str, Any]
    """Their additions to run.json."""
    findings: list[Finding]
    shared: Shared | None = None
    refusal: str = ""
    """Why there are no maps."""


@dataclass(frozen=True)
class Kept:
    """A plane's name is a digest of all that it was made from. A disk's fault only costs time."""

    folder: Path | None

    def get(self, name: str, geometry: Geometry) -> Fitted | None:
        if not self.folder:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as stream, np.load(stream) as file:
                names, units, record, findings, shared = json.loads(str(file["notes"]))
                arrays = [file[f"arr_{at}"] for at in range(len(file) - 1)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        images, rest = dict(zip(names, arrays, strict=False)), arrays[len(names) :]
        maps = Maps(images, geometry, units=units, signals=Signals(*rest) if rest else None)
        found = [Finding(**each | {"slices": ()}) for each in findings]
        return Fitted(maps, record, found, shared and _shared(*shared))

    def put(self, name: str, fitted: Fitted) -> None:
        if not (self.folder and (maps := fitted.maps)):
            return
        findings, shared = [*map(asdict, fitted.findings)], fitted.shared and astuple(fitted.shared)
        notes = [list(maps.images), dict(maps.units), fitted.record, findings, shared]
        arrays = [*maps.images.values(), *(vars(maps.signals).values() if maps.signals else ())]
        with contextlib.suppress(OSError):
            self.folder.mkdir(exist_ok=True)
            text = np.array(json.dumps(notes, default=plain))
            np.savez(self.folder / f"{name}.npz", *arrays, notes=text)


def _shared(
    has_pool: bool, b1: list[float] | None, pool: list[Any] | None = None, density: float = 0.0
) -> Shared:
    known = KnownPool(Semisolid(*pool[0]), np.array(pool[1]), np.array(pool[2])) if pool else None
    return Shared(has_pool, FittedB1(*b1) if b1 else None, known, density)
