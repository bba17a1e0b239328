"""Header text as valid DICOM values. What cannot be carried over is left out, never guessed."""

import datetime
import re

_UID = re.compile(r"(0|[1-9][0-9]*)(\.(0|[1-9][0-9]*))+")
_DATE = re.compile(r"([0-9]{4})[-./]?([0-9]{2})[-./]?([0-9]{2})(?![0-9])")
_TIME = re.compile(r"([01][0-9]|2[0-3]):?([0-5][0-9])(?::?([0-5][0-9]))?")


def text(value: str, length: int = 64) -> str:
    """At most `length` bytes. A backslash would split the value, and control codes are illegal."""
    plain = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", value).replace("\\", "/")
    return plain.encode(errors="replace")[:length].decode(errors="ignore").strip()


def name(value: str) -> str:
    """At most three groups of five components, 64 bytes in all."""
    groups = [group.split("^") for group in text(value).split("=")]
    return "=".join(_joined(["^".join(_joined(parts, 5)) for parts in groups[:3]], 3))


def _joined(parts: list[str], count: int) -> list[str]:
    return parts if len(parts) <= count else [*parts[: count - 1], " ".join(parts[count - 1 :])]


def code(value: str) -> str:
    return re.sub(r"[^A-Z0-9_ ]", "", value.upper())[:16].strip()


def uid(value: str) -> str:
    return value if len(value) <= 64 and _UID.fullmatch(value) else ""


def date(value: str) -> str:
    if not (match := _DATE.match(value)):
        return ""
    try:
        day = datetime.date(*map(int, match.groups()))
    except ValueError:
        return ""
    return "".join(match.groups()) if 1000 <= day.year < 3000 else ""


def time(value: str) -> str:
    match = _TIME.match(value.zfill(8) if value[1:2] == ":" else value)
    return "".join(match.groups("00")) if match else ""
