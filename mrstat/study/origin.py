"""What a result was made from, so that a batch can tell whether it has been done.

Files count by their content: a study that was copied or moved is still done.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrstat.data.header import Header
from mrstat.errors import InputError
from mrstat.pipeline.chain import installed_pipelines
from mrstat.reading.raw import read_raw
from mrstat.reading.sequence_folder import matching_sequence
from mrstat.study.digest import digest_of, stamp_of
from mrstat.writing.ownership import files_in

Origin = dict[str, Any]
"""By the name of the argument: its value, or the digest of the file that it names."""

STAMP = "scan_stamp"
_MAY_BE_FILES = ("pipeline", "sequence", "noise", "b1", "b0")


def origin_of(scan: Path, choices: Mapping[str, Any], earlier: Origin) -> Origin:
    """`choices` are arguments of `reconstruct`. An untouched scan's digest is that of `earlier`."""
    if not scan.is_file():
        cause = "it is not a file" if scan.exists() else "it does not exist"
        raise InputError(f"Cannot read {scan}: {cause}. Check the path.")
    stamp = list(stamp_of(scan))
    digest = earlier.get("scan") if earlier.get(STAMP) == stamp else _digest(scan)
    given = {name: value for name, value in choices.items() if value}
    if "sequence" in given and Path(given["sequence"]).is_dir():  # which grows with the study
        header = next(read_raw(scan, lambda _text: None), None)
        given["sequence"] = isinstance(header, Header) and matching_sequence(
            Path(given["sequence"]), header, scan.stem
        )
    for name in _MAY_BE_FILES:
        # A folder may bear the name of a keyword, as results of `--pipeline paper` often will.
        value = given.get(name)
        if value and Path(value).exists() and value not in _keywords():
            given[name] = _digest(Path(value))
    origin: Origin = json.loads(json.dumps(given, default=str))
    return {"scan": digest, STAMP: stamp} | origin


def recorded_origin(record: Mapping[str, Any]) -> Origin:
    """Empty for a result of the server, of Python, of a stream or of several scans."""
    origin = record.get("origin")
    return origin if isinstance(origin, dict) else {}


def differences(one: Origin, other: Origin) -> list[str]:
    return sorted(name for name in {*one, *other} - {STAMP} if one.get(name) != other.get(name))


def _keywords() -> list[str]:
    return [*installed_pipelines(), "fit", "nominal", "zero"]


def _digest(path: Path) -> str:
    if path.is_dir():  # of DICOM files
        parts = sorted(_digest(path / name) for name in files_in(path) if (path / name).is_file())
        return hashlib.sha256("".join(parts).encode()).hexdigest()
    if not path.is_file():
        raise InputError(f"{path} can be read only once. A batch needs files.")
    try:
        return digest_of(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
