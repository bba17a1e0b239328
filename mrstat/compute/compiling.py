"""Kernels: functions that Numba compiles, and keeps on disk."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Everything in `fastmath` but the promise that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile `function` at its first call, and keep the machine code on disk where possible.

    A kernel allocates nothing, so it can do without reference counts, which are atomic and slow.
    """
    jit = functools.partial(
        numba.njit, nogil=True, _nrt=False, fastmath=_FAST_MATH, error_model="numpy"
    )
    # Numba's cache follows only the kernel's own file. Its name follows those of the helpers.
    function.__qualname__ += f"_{_helpers_digest(function.__module__)}"
    try:
        compiled = jit(cache=True)(function)
    except RuntimeError:  # no writable cache folder
        compiled = jit(cache=False)(function)
    return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))


@functools.cache
def _helpers_digest(module: str) -> str:
    """Of the modules whose compiled functions `module` has imported, and so on from those."""
    homes = {
        value.__module__
        for value in vars(sys.modules[module]).values()
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")
    }
    digest = hashlib.sha256()
    for home in sorted(homes - {module}):
        digest.update(inspect.getsource(sys.modules[home]).encode())
        digest.update(_helpers_digest(home).encode())
    return digest.hexdigest()[:8]


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a helper that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    compiled = numba.njit(function, forceinline=True, _nrt=False, fastmath=_FAST_MATH, **options)
    return cast(Callable[Arguments, Result], _once_for_all_constants(compiled))


def _once_for_all_constants(compiled: Any) -> Any:
    """Numba would compile it again for each constant that another kernel passes to it."""
    if template := getattr(compiled, "get_call_template", None):
        plain = numba.types.unliteral
        compiled.get_call_template = lambda given, named: template((*map(plain, given),), named)
    return compiled
