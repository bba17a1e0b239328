"""Output that appears whole or not at all, and never replaces an earlier result unasked."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mrstat.errors import InputError

RECORD = "run.json"
# What mrstat itself writes. Replacing a result removes all of these, so none is left stale.
_PRODUCTS = (RECORD, "dicom", "nifti", "maps.png", "report.html", "images.h5")


@contextlib.contextmanager
def result_folder(target: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write into. Its content moves to `target` if the block ends well.

    A new folder appears by a single rename. An existing one may be a mount point or hold the
    user's own files, so it is filled entry by entry, with the record last.
    """
    with _as_input_error(target):
        if os.path.lexists(target) and not target.is_dir():
            raise InputError(f"{target} is not a folder. Choose another output.")
        _refuse_clashes(target, _PRODUCTS, overwrite)
        place = next(folder for folder in (target, *target.absolute().parents) if folder.exists())
        staging = place / _hidden_name()
        staging.mkdir()
    try:
        yield staging
        if target.exists():
            _move_in(staging, target, overwrite)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            staging.rename(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextlib.contextmanager
def result_file(target: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden file to write, which becomes `target` if the block ends well."""
    with _as_input_error(target):
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give the name of a file.")
        _refuse_clashes(target.parent, (target.name,), overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
        staging = target.with_name(_hidden_name() + target.suffix)
        staging.touch()
    try:
        yield staging
        staging.replace(target)
    finally:
        staging.unlink(missing_ok=True)


def plain(value: Any) -> object:
    """For `json.dumps`, of NumPy's values."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _hidden_name() -> str:
    return f".mrstat-partial-{uuid.uuid4().hex[:12]}"


@contextlib.contextmanager
def _as_input_error(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Choose another output."
        ) from None


def _refuse_clashes(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    for name in names:
        if not overwrite and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} already exists. Choose another output, or pass --overwrite."
            )


def _move_in(staging: Path, target: Path, overwrite: bool) -> None:
    new = sorted((entry.name for entry in staging.iterdir()), key=lambda name: name == RECORD)
    names = tuple(dict.fromkeys([*_PRODUCTS, *new]))
    _refuse_clashes(target, names, overwrite)
    old = staging / _hidden_name()
    old.mkdir()
    moves = [(target / name, old / name) for name in names if os.path.lexists(target / name)]
    moves += [(staging / name, target / name) for name in new]
    try:
        for source, destination in moves:
            source.rename(destination)
    except BaseException:
        for source, destination in reversed(moves):
            if os.path.lexists(destination) and not os.path.lexists(source):
                destination.rename(source)
        raise
