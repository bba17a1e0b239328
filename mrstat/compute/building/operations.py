"""The vector type of `simd`, and the operations that kernels have beyond Numba's own."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from mrstat.compute.simd import AHEAD, BYTES

FLAGS = ("contract", "nsz")
_PIECE_BITS = 128  # within which every processor shuffles quickly
_FOR_READING = 0, 3, 1  # to LLVM: to be read, from the first cache, as data


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    function: Callable[..., Any] = intrinsic(typer)
    return function


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    ]
    shape = cgutils.unpack_tuple(builder, array.shape)
    if context.enable_boundscheck and len(index) > 1:
        for position, size in zip(index, shape, strict=False):
            cgutils.do_boundscheck(context, builder, position, size)
    offset = index[0]
    for size, position in zip(shape[1:-1], index[1:], strict=len(index) > 1):
        offset = builder.add(builder.mul(offset, size), position)
    check_vector(context, builder, kinds[0], values[0], offset)
    return builder.gep(vectors_of(context, builder, kinds[0], values[0]), [offset])


def check_vector(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> None:
    """While compiling, if bounds are checked: that `array` has a whole vector at that `offset`."""
    if context.enable_boundscheck:
        numbers = context.make_array(kind)(context, builder, array).nitems
        vectors = builder.udiv(numbers, numbers.type(_VectorType(kind.dtype).count))
        cgutils.do_boundscheck(context, builder, offset, vectors)


def vectors_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """While compiling: the address of `array`, as one run of vectors."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(_VectorType(kind.dtype)).as_pointer())


def register_bytes(context: Any) -> int:
    """While compiling: the width of the target's own vectors. Narrower ones gain no more."""
    is_wide = not context.enable_boundscheck and "+avx512f" in context.codegen().magic_tuple()[2]
    return BYTES if is_wide else BYTES // 2


def splat(builder: Any, scalar: Any, vector: Any) -> Any:
    """While compiling: `scalar` in every lane of the type `vector`."""
    empty = ir.Constant(vector, None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), vector.count)(None))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: _VectorType) -> Any:
    if isinstance(kind, _VectorType):
        return value
    scalar = context.cast(builder, value, kind, wanted.dtype)
    return splat(builder, scalar, context.get_value_type(wanted))


@_intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, for a tuple that indexes every axis but the last.

    A single index counts the vectors of the whole array, which needs no multiplication at run time.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=1)

    return (_VectorType(array.dtype)(array, index), generate) if array.layout == "C" else None


@_intrinsic
def look_ahead(_typing: Any, array: Any, index: Any) -> Any:
    """Starts to bring in what lies `AHEAD` vectors after `array[index]`, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        number = ir.IntType(32)
        if context.enable_boundscheck:
            return
        place = builder.gep(_address(context, builder, signature.args, values), [number(AHEAD)])
        given = [builder.bitcast(place, cgutils.voidptr_t), *map(number, _FOR_READING)]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", kind.args[:1], kind), given)

    return (types.none(array, index), generate) if array.layout == "C" else None


@_intrinsic
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, for a vector or a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_vector(context, builder, values[2], value, _VectorType(array.dtype))
        builder.store(vector, _address(context, builder, signature.args, values), align=1)

    return (types.none(array, index, value), generate) if array.layout == "C" else None


@_intrinsic
def filled(_typing: Any, like: Any, value: Any) -> Any:
    """A vector for the array `like`, with `value` in every lane."""
    kind = _VectorType(like.dtype)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, kind)

    return kind(like, value), generate


@_intrinsic
def square_root(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.sqrt.v{value.count}f{value.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, values)

    return value(value), generate


@_intrinsic
def summed_lanes(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        total, count = values[0], value.count
        while count := count // 2:
            low, high = (
                ir.VectorType(ir.IntType(32), count)([*range(at, at + count)]) for at in (0, count)
            )
            total = builder.fadd(
                *(builder.shuffle_vector(total, total, half) for half in (low, high))
            )
        return builder.extract_element(total, ir.IntType(32)(0))

    return value.dtype(value), generate


@_intrinsic
def larger(_typing: Any, left: Any, right: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return left(left, right), generate


def _slid(_typing: Any, low: Any, high: Any, first: Any) -> Any:
    """The lanes of `low` from `first` on, and then those of `high`. `first` must be written out."""
    if not isinstance(first, types.IntegerLiteral):
        return None
    start = first.literal_value % low.count

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        mask = ir.VectorType(ir.IntType(32), low.count)([*range(start, start + low.count)])
        return builder.shuffle_vector(values[0], values[1], mask)

    return low(low, high, first), generate


slid: Any = intrinsic(prefer_literal=True)(_slid)


@_intrinsic
def transpose(
    _typing: Any, source: Any, _start: Any, _step: Any, target: Any, _first: Any, _gap: Any
) -> Any:
    """`target[first::gap] = source[start::step].T`, for as many vectors as one has lanes.

    Each array is taken as one run of vectors, whatever its shape. The two sets must not overlap.
    """
    kind = _VectorType(source.dtype)
    count, side = kind.count, _PIECE_BITS // kind.dtype.bitwidth
    signature = types.none(source, types.intp, types.intp, target, types.intp, types.intp)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        def places(array_type: Any, array: Any, at: Any, stride: Any) -> list[Any]:
            base = vectors_of(context, builder, array_type, array)
            offsets = [builder.add(at, builder.mul(stride, at.type(i))) for i in range(count)]
            for end in (offsets[0], offsets[-1]):
                check_vector(context, builder, array_type, array, end)
            return [builder.gep(base, [offset]) for offset in offsets]

        def shuffled(pair: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(*pair, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

        def joined(pieces: list[Any]) -> Any:
            if not (half := len(pieces) // 2):
                return pieces[0]
            return shuffled(map(joined, (pieces[:half], pieces[half:])), [*range(2 * half * side)])

        piece = ir.VectorType(context.get_value_type(kind.dtype), side).as_pointer()
        rows = [builder.bitcast(place, piece) for place in places(source, *values[:3])]
        targets, half = places(target, *values[3:]), side // 2
        masks = [
            [i - i % side + at + i % side // 2 + i % 2 * count for i in range(count)]
            for at in (0, half)
        ]
        # The loads put each piece in its place, and perfect shuffles turn the pieces themselves.
        for column in range(count // side):
            at = [ir.IntType(32)(column)]
            pieces = [builder.load(builder.gep(row, at), align=1) for row in rows]
            vectors = [joined(pieces[first::side]) for first in range(side)]
            for _ in range(half.bit_length()):
                pairs = zip(vectors[:half], vectors[half:], strict=True)
                vectors = [shuffled(pair, mask) for pair in pairs for mask in masks]
            for vector, place in zip(vectors, targets[column * side :], strict=False):
                builder.store(vector, place, align=1)

    return (signature, generate) if source.layout == target.layout == "C" else None


@_intrinsic
def advance(_typing: Any, counters: Any) -> Any:
    """`counters[0]`, which is raised by 1 before any other thread can read it."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counters), generate


def _define(instruction: str, *operators: Any) -> None:
    @_intrinsic
    def combine(_typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _VectorType) else right

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            operands = [_as_vector(context, builder, *pair, kind) for pair in pairs]
            return getattr(builder, instruction)(*operands, flags=FLAGS)

        return kind(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, _VectorType) or isinstance(right, _VectorType):
            return lambda left, right: combine(left, right)
        return None

    for each in operators:
        overload(each, strict=False)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
