"""A vector-register type for kernels.

Numba vectorises a loop only when it can prove that its arrays do not overlap, which fails for the
short loops over many arrays that our kernels have. With this type a kernel is written as scalar
code and each value is 64 bytes wide: 16 floats or 8 doubles. LLVM maps that onto the processor's
own registers, however wide they are.

Arrays for `load` and `store` are C-contiguous, and their last axis is one vector long.
`building/operations.py` says what each operation does.
"""

import ctypes
import math
import threading
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute.arrays import Real
from mrstat.compute.compiling import Intrinsic, inlined

Vector: TypeAlias = Any
"""Exists only inside kernels."""

BYTES = 64
AHEAD = 128  # vectors, which take about as long to work through as memory takes to answer
_scratch = threading.local()


def lanes(dtype: DTypeLike) -> int:
    return BYTES // np.dtype(dtype).itemsize


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Real:
    """(*shape, lane), placed so that no vector straddles two cache lines."""
    memory = np.empty((math.prod(shape) + 1) * BYTES, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % BYTES
    return np.ndarray((*shape, lanes(dtype)), dtype, memory, start)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Real:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def scratch(purpose: str, shape: tuple[int, ...]) -> Real:
    """float32 that each thread keeps, because fresh memory costs more than the work it serves."""
    arrays, size = vars(_scratch), math.prod(shape)
    if len(arrays.get(purpose, ())) < size:
        arrays[purpose] = zeros((size,), np.float32)
    kept: Real = arrays[purpose][:size].reshape(*shape, -1)
    return kept


def grouped(array: Real, dtype: DTypeLike) -> Real:
    """(group, ..., lane) from (..., group * lane)."""
    split = np.moveaxis(array.reshape(*array.shape[:-1], -1, lanes(dtype)), -2, 0)
    result = empty(split.shape[:-1], dtype)
    result[...] = split
    return result


filled, larger, load = Intrinsic("filled"), Intrinsic("larger"), Intrinsic("load")
slid, square_root, store = Intrinsic("slid"), Intrinsic("square_root"), Intrinsic("store")
summed_lanes, transpose = Intrinsic("summed_lanes"), Intrinsic("transpose")
look_ahead = Intrinsic("look_ahead")


@inlined
def streamed(array: Real, index: tuple[int, ...]) -> Vector:
    """`load`, for an array that is too large for the caches and is read from end to end."""
    look_ahead(array, index)
    return load(array, index)
