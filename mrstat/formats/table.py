"""Trains as tables, however MATLAB, a spreadsheet or an editor saved them.

Each quantity is a column under its name, or a row after it. Numbers with no name are flip angles.
"""

import csv
import re
from pathlib import Path

import numpy as np

from mrstat.arrays import Real
from mrstat.errors import InputError, Warn
from mrstat.formats import limits
from mrstat.formats.text import read_text

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?°?")
_NAME = re.compile(
    r"(?:(?P<flip>flip(?:angle)?s?|fa|alpha|angles?)|(?P<phase>(?:rf)?phases?|phi)"
    r"|(?P<tr>tr|repetitiontime)|(?P<te>te|echotime))(?:in)?(?P<unit>deg|degrees?|°|rad|radians?|ms|s|us)?"
)
# A failed cell taken for a comment or a title would shift the train by one pulse.
_CELL_ERROR = r"#(?:[A-Z/0¡¿]+[!?]|N/?[ADV]\b)"
_FAILED = re.compile(rf"{_CELL_ERROR}|(?i:[+-]?(nan|inf)|n/?a)")
_COMMENT = re.compile(rf"(?!{_CELL_ERROR})#|%|//|^```")
_UNITS = {"deg": np.pi / 180, "°": np.pi / 180, "rad": 1.0, "ms": 1e-3, "s": 1.0, "us": 1e-6}


def read_table(path: Path, warn: Warn) -> dict[str, Real]:
    """ "flip" and any of "phase", "tr" and "te", each (pulse,) in rad or s."""
    try:
        return parse_table(read_text(path, limits.TEXT_BYTES), warn)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def parse_table(text: str, warn: Warn) -> dict[str, Real]:
    rows = _rows(text)
    named = [(number, cells) for number, cells in rows if _name(cells[0]) and _numeric(cells[1:])]
    if named:
        columns = [(cells[0], _values((number, cells[1:]))) for number, cells in named]
    else:
        columns = _columns(rows)
    table: dict[str, Real] = {}
    for title, values in columns:
        if not (name := _name(title)):
            warn(f"The train table's column {title[:40]!r} was ignored.")
        elif name[0] in table:
            raise InputError(f"It gives {name[0]} twice. Remove one.")
        else:
            table[name[0]] = _in_base_units(*name, values)
    if "flip" not in table:
        raise InputError("It has no flip angles. Name their column flip_deg.")
    return table


def _rows(text: str) -> list[Row]:
    """Comments are dropped, but for one that names the columns."""
    lines = []
    for number, raw in enumerate(text.replace("\u2212", "-").split("\n"), 1):
        line, *comment = _COMMENT.split(raw, maxsplit=1)
        if not line.strip(" \t,;\"'") and comment:
            words = re.split(r"[\s,;|]+", _glued(comment[0]).strip("#%/ \t,;\"'"))
            line = (
                comment[0].lstrip("#%/")
                if 2 * sum(map(bool, map(_name, words))) > len(words)
                else ""
            )
        # MATLAB's own syntax, as in: flip = [10 20 ...
        line = re.sub(r"\s*=\s*\[|\[(?=\s*[-+.0-9]|\s*$)|(?<![a-zA-Z°])\]'?;?|\.\.\.", " ", line)
        if line.strip(" \t,;|\"'") and not re.fullmatch(r'\s*"?sep=.?"?\s*', line):
            lines.append((number, _glued(line)))
    separator = _separator([line for _, line in lines])
    rows = [(number, _cells(line, separator)) for number, line in lines]
    # Empty columns at the left edge.
    margin = min(
        (next(at for at, cell in enumerate([*cells, "end"]) if cell) for _, cells in rows),
        default=0,
    )
    return [(number, cells[margin:]) for number, cells in rows if cells[margin:]]


def _glued(line: str) -> str:
    """Keeps "Flip angle (deg)" in one cell where spaces separate them."""
    line = re.sub(r"(?i)\b(flip|rf|repetition|echo) +(?=angle|phase|time)", r"\1_", line)
    return re.sub(r"(?i)(?<=[a-z]) +(?=[(\[]?(deg|degrees|rad|ms|s|°)[)\]]?(\W|$))", "_", line)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip(",;") for cell in line.split()]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    cells = [cell.strip(" \t=\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """The one that gives numbers in most lines. A comma separates only if it cannot be a point."""
    sample = lines[:200]

    def score(separator: str) -> tuple[int, int]:
        rows = [[cell for cell in _cells(line, separator) if cell] for line in sample]
        good = [cells for cells in rows if _numeric(cells[1:] or cells)]
        names = max((sum(map(bool, map(_name, cells))) for cells in rows), default=0)
        return len(good), names

    best = max(("\t", ";", "|", " ", ","), key=score)
    pairs = [line.strip().split(",") for line in sample if re.fullmatch(r"\s*\d+,\d+\s*", line)]
    if best != "," and not score(best)[1] and pairs and len(pairs) >= len(sample) - 1:
        seconds = {second for _, second in pairs}
        if seconds <= {"0", "90", "180", "270"} or len(seconds) == 1:
            raise InputError(
                f"{','.join(pairs[-1])!r} could be one number or two. Name the columns in the "
                "first line, as flip_deg or flip_deg,phase_deg."
            )
    return best


def _numeric(cells: list[str]) -> bool:
    return bool(cells) and all(map(_NUMBER.fullmatch, cells))


def _name(cell: str) -> tuple[str, str] | None:
    """The quantity, and its unit or ""."""
    if not (match := _NAME.fullmatch(re.sub(r"[\s_()\[\]/:.-]", "", cell.lower()))):
        return None
    quantity = next(name for name in ("flip", "phase", "tr", "te") if match[name])
    return quantity, (match["unit"] or "")[:3]


def _values(row: Row) -> Real:
    number, cells = row
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"Line {number} has {cell[:40]!r} where a number should be. Correct it."
            )
    return np.array([float(cell.translate(str.maketrans(",dD", ".ee", "°"))) for cell in cells])


def _columns(rows: list[Row]) -> list[tuple[str, Real]]:
    start = next((at for at, (_, cells) in enumerate(rows) if any(map(_name, cells))), None)
    if start is not None and not any(
        _numeric(cells) and len(cells) > 1 for _, cells in rows[:start]
    ):
        while start + 1 < len(rows) and any(map(_name, rows[start + 1][1])):  # it was a title
            start += 1
        titles, body = rows[start][1], rows[start + 1 :]
        body = [row for row in body if row[1] != titles]
    else:
        is_value = [
            bool(_NUMBER.match(cells[0]) or _FAILED.fullmatch(cells[0])) for _, cells in rows
        ]
        start = [*is_value, True].index(True)
        titles, body = ["flip"], rows[start:]
    if not body:
        raise InputError("It holds no numbers. Give a Pulseq file, or a table of flip_deg.")
    if len(titles) == 1 == len(body):
        return [(titles[0], _values(body[0]))]
    for number, cells in body:
        if len(cells) > len(titles) or any(map(_name, titles[len(cells) :])):
            raise InputError(
                f"Line {number} has {len(cells)} values for {len(titles)} named columns. Name each "
                "column in the first line (flip_deg, phase_deg, tr_ms, te_ms) and fill every cell."
            )
    return [
        (
            title,
            np.concatenate([_values((n, cells[at : at + 1])) for n, cells in body])
            if _name(title)
            else np.zeros(0),
        )
        for at, title in enumerate(titles)
        if title
    ]


def _in_base_units(quantity: str, unit: str, values: Real) -> Real:
    is_angle, largest = quantity in ("flip", "phase"), np.abs(values).max()
    if unit and is_angle != (unit in ("deg", "°", "rad")):
        raise InputError(f"{quantity} cannot be in {unit}. Correct the column's name.")
    if not unit and is_angle and 0 < largest <= (3.2 if quantity == "flip" else 6.3):
        raise InputError(
            f"The largest {quantity} is {largest:g}, which could be degrees or radians. Name the "
            f"column {quantity}_deg or {quantity}_rad."
        )
    if not unit and not is_angle and largest < 0.2:
        raise InputError(
            f"{quantity} is at most {largest:g}, which could be seconds. Name the column "
            f"{quantity}_ms or {quantity}_s."
        )
    return values * _UNITS[unit or ("deg" if is_angle else "ms")]
