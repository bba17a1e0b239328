"""What extensions add to a Pulseq file's blocks: labels, rotations, triggers and soft delays."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.reading.pulseq.file import SequenceFile, damaged, finite, whole

_WIDTHS = {"LABELSET": 3, "LABELINC": 3, "ROTATIONS": 5, "TRIGGERS": 5, "DELAYS": 5}
_INPUT = 2  # the type of trigger that waits; the others send a signal
_LONGEST_LIST = 256


@dataclass(frozen=True)
class SoftDelay:
    """Its block lasts the user's value over `factor`, plus `offset` in s."""

    name: str
    offset: float
    factor: float


@dataclass(eq=False)
class Extras:
    """Of one block."""

    sets: dict[str, int] = field(default_factory=dict)
    increments: list[tuple[str, int]] = field(default_factory=list)
    quaternion: Real | None = None
    """(4,) with the real part first."""
    waits: bool = False
    soft_delay: SoftDelay | None = None


def read_extras(file: SequenceFile, lists: Integer, warn: Warn) -> dict[int, Extras]:
    """By block, for those that have any. `lists` (block,) is the column of extensions."""
    required = set(file.definitions.get("RequiredExtensions", "").split())
    if unknown := required - {*_WIDTHS, "RF_SHIMS"}:
        raise InputError(
            f"It requires the extension {min(unknown)[:40]}, which mrstat does not know. Write it "
            "without."
        )
    entries, kinds = file.events("EXTENSIONS"), _kinds(file, warn)
    resolved = {}
    for first in np.unique(lists[lists > 0]).tolist():
        resolved[first], number = Extras(), first
        for _ in range(_LONGEST_LIST):
            if number not in entries:
                raise damaged(f"the extension entry {number} is missing")
            entry = entries[number]
            if kind := kinds.get(int(entry["kind"])):
                if (words := kind[1].get(int(entry["reference"]))) is None:
                    raise damaged(f"a row of the extension {kind[0]} is missing")
                _add(resolved[first], kind[0], words)
            if not (number := int(entry["following"])):
                break
        else:
            raise damaged("a list of extensions has no end")
    return {block: resolved[lists[block]] for block in np.flatnonzero(lists > 0).tolist()}


def _kinds(file: SequenceFile, warn: Warn) -> dict[int, tuple[str, dict[int, list[str]]]]:
    """The name and the rows of each known extension, by its number in this file."""
    kinds = {}
    for heading, body in file.sections.items():
        if not heading.startswith("EXTENSION "):
            continue
        _, name, number = heading.split()
        if name == "RF_SHIMS":
            warn(
                Doubt(
                    "rf_shims",
                    "The file sets RF shims. All its pulses are taken to have the same B1 field. "
                    "If the shims differ between pulses, do not trust the maps.",
                )
            )
        if name in _WIDTHS:
            rows = [words for line in body.splitlines() if (words := line.split())]
            if any(len(words) < _WIDTHS[name] or not _is_number(words[0]) for words in rows):
                raise damaged(f"a row of the extension {name} is too short, or has no number")
            kinds[int(number)] = name, {int(words[0]): words[1:] for words in rows}
    return kinds


def _is_number(word: str) -> bool:
    return word.isdecimal() and len(word) < 16


@functools.lru_cache(1024)  # since every readout has some
def _label(word: str, name: str) -> int:
    values = finite([word], f"the extension {name}")
    whole(values, f"the extension {name}")
    return int(values[0])


def _add(extras: Extras, name: str, words: list[str]) -> None:
    if name == "LABELSET":
        extras.sets[words[1].upper()] = _label(words[0], name)
        return
    if name == "LABELINC":
        extras.increments.append((words[1].upper(), _label(words[0], name)))
        return
    values = finite(words[: 3 if name == "DELAYS" else 4], f"the extension {name}")
    if name == "TRIGGERS":
        extras.waits |= values[0] == _INPUT
    elif not values[2 if name == "DELAYS" else slice(4)].any():
        raise damaged(f"the extension {name} has a factor or a rotation of size 0")
    elif name == "DELAYS":
        extras.soft_delay = SoftDelay(" ".join(words[3:]), values[1] * 1e-6, values[2])
    else:
        extras.quaternion = values / np.linalg.norm(values)


def rotations(extras: dict[int, Extras], blocks: int) -> Real | None:
    """(block, 3, 3) which turn the gradients, or None if no block is turned."""
    turned = {at: each.quaternion for at, each in extras.items() if each.quaternion is not None}
    if not turned:
        return None
    quaternions = np.tile([1.0, 0, 0, 0], (blocks, 1))
    quaternions[list(turned)] = list(turned.values())
    real, axis = quaternions[:, 0, None, None], quaternions[:, None, 1:]
    cross = np.cross(np.eye(3), axis)  # as a matrix, the cross product with the axis
    return np.asarray(np.eye(3) + 2 * real * cross + 2 * cross @ cross)


def set_soft_delays(
    durations: Real, extras: dict[int, Extras], given: Mapping[str, float], warn: Warn
) -> dict[str, float]:
    """Change `durations` (block,) to suit the `given` values. Returns every delay's value, in s."""
    delays = {block: each.soft_delay for block, each in extras.items() if each.soft_delay}
    wanted = {name.casefold(): value for name, value in given.items()}
    values: dict[str, float] = {}
    names = sorted({delay.name for delay in delays.values()})
    if unknown := set(wanted) - {name.casefold() for name in names}:
        raise InputError(
            f"It has no soft delay {min(unknown)!r}. Its soft delays: {', '.join(names) or 'none'}."
        )
    for block, delay in delays.items():
        default = (durations[block] - delay.offset) * delay.factor
        if (value := wanted.get(delay.name.casefold())) is not None:
            durations[block] = value / delay.factor + delay.offset
        if durations[block] < -1e-9:
            raise InputError(
                f"The soft delay {delay.name} cannot be {wanted[delay.name.casefold()] * 1e3:g} "
                f"ms, which makes a block shorter than 0. The file's own is {default * 1e3:g} ms."
            )
        values.setdefault(delay.name, float(default if value is None else value))
    for name in names:
        if name.casefold() not in wanted:
            warn(
                Doubt(
                    "soft_delay",
                    f"The soft delay {name} can be changed at the scanner, and the file's own "
                    f"{values[name] * 1e3:g} ms is assumed. Give it with --soft-delay {name}=MS.",
                )
            )
    return values
