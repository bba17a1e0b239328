"""Kernels: functions that Numba compiles once, and that later runs call without it.

Importing Numba and readying it for its own cache would take a seventh of a reconstruction. So a
kernel's machine code is kept in a file of ours, and takes its arguments as one block of words.
That loader checks no bounds, and rests on Numba's internals. With MRSTAT_KERNELS=checked, or where
it cannot work, kernels go through Numba's own dispatcher instead, and every index is checked.
"""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from mrstat.compute.machine_code import Entry, MachineCode, Shelf
from mrstat.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

before_compiling: list[Callable[[], None]] = []
"""Before a kernel is compiled, the last of these is taken off and called."""
while_compiling: list[Callable[[str], None]] = []
"""Each is told the name of every kernel as it begins."""
_loader_faults: list[Exception] = []


def kernel(function: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Compile `function` for each kind of arguments at its first call, and keep that on disk.

    It takes arrays, real numbers and tuples of them. It returns and allocates nothing, so it can
    do without reference counts, which are atomic and slow, and without the interpreter lock.
    """
    return cast(Callable[Arguments, None], Kernel(cast(FunctionType, function)))


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a helper that only kernels call."""
    return cast(Callable[Arguments, Result], Source(cast(FunctionType, function)))


class Intrinsic:
    """Stands for an operation that a module of `building` writes as instructions."""

    def __init__(self, name: str, module: str = "operations") -> None:
        self._name, self._module = name, f"{__package__}.building.{module}"

    def __call__(self, *_arguments: Any) -> Any:
        raise TypeError(f"{self._name} exists only inside kernels.")

    def defined(self) -> Any:
        return getattr(importlib.import_module(self._module), self._name)


class Source:
    """A function that is yet to be compiled."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function
        # Now, since an upgrade may replace the file under a server that is running.
        self._file = _file_digest(Path(function.__code__.co_filename))

    def used(self) -> dict[str, Any]:
        """What it may take from its module."""
        known = self.function.__globals__
        return {name: known[name] for name in _names(self.function.__code__) if name in known}

    @functools.cached_property
    def digest(self) -> str:
        """Changes with its file, its constants, its helpers and the way that kernels are built."""
        parts: list[object] = [self._file]
        for value in self.used().values():
            if isinstance(value, Source):
                parts.append(value.digest)
            elif isinstance(value, int | float | complex | tuple | np.ndarray | np.generic):
                parts.append(np.array(value, object).tolist())
        return hashlib.sha256(repr((parts, _builder_digest())).encode()).hexdigest()


class Kernel(Source):
    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        self.entries: dict[tuple[object, ...], tuple[Entry, struct.Struct]] = {}
        """For each kind of arguments so far, the code and the layout of its words."""
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> None:
        kinds: list[object] = []
        words: list[float] = []
        _flatten(arguments, kinds, words)
        loaded = self.entries.get(key := tuple(kinds)) or self._add(key, words, arguments)
        if not loaded:
            from mrstat.compute.building.checked import dispatcher

            dispatcher(self)(*arguments)
        elif loaded[0](loaded[1].pack(*words)):
            raise RuntimeError(f"The kernel {self.function.__name__} met an error.")

    def _add(
        self, key: tuple[object, ...], words: list[float], arguments: tuple[Any, ...]
    ) -> tuple[Entry, struct.Struct] | None:
        """None if the kernel is to be checked."""
        if _loader_faults or _is_checking_asked():
            return None
        with self._lock:
            try:
                if key not in self.entries:
                    shelf = Shelf(self.function, repr(key), self.digest)
                    code = shelf.read() or shelf.write(self._compiled(arguments))
                    layout = "".join("d" if isinstance(word, float) else "q" for word in words)
                    self.entries[key] = code.loaded(), struct.Struct(layout)
            except Exception as fault:  # changed internals may raise anything
                _give_up_loader(fault)
        return self.entries.get(key)

    def _compiled(self, arguments: tuple[Any, ...]) -> MachineCode:
        with contextlib.suppress(IndexError):
            before_compiling.pop()()
        for tell in while_compiling:
            tell(self.function.__name__)
        from mrstat.compute.building.builder import built

        return built(self, arguments)


def _is_checking_asked() -> bool:
    if (way := os.environ.get("MRSTAT_KERNELS", "").strip()) not in ("", "fast", "checked"):
        raise InputError(f"MRSTAT_KERNELS is {way!r}. Set it to fast or checked.")
    return way == "checked"


def _give_up_loader(fault: Exception) -> None:
    _loader_faults.append(fault)
    if _loader_faults[0] is fault:
        cause = f"{type(fault).__name__}: {fault}".partition("\n")[0]
        logging.getLogger("mrstat").warning(
            f"mrstat's own loader of kernels does not work here ({cause}). Numba's is used, which "
            "gives the same maps more slowly. MRSTAT_KERNELS=checked ends this message."
        )


def _flatten(values: tuple[Any, ...], kinds: list[object], words: list[float]) -> None:
    """`kinds` get all that Numba tells apart. An array's word is the address of its object."""
    for value in values:
        if isinstance(value, np.ndarray):
            flags = value.flags
            order = "C" if flags.c_contiguous else flags.f_contiguous
            kinds.append((value.dtype, value.ndim, order, flags.writeable))
            words.append(id(value))
        elif isinstance(value, tuple):
            kinds.append((type(value), len(value)))
            _flatten(value, kinds, words)
        else:
            kinds.append(type(value))
            words.append(value.item() if isinstance(value, np.generic) else value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@functools.cache
def _builder_digest() -> list[str]:
    own = Path(__file__)
    files = own, own.with_name("simd.py"), *sorted(own.parent.glob("building/*.py"))
    return list(map(_file_digest, files))
