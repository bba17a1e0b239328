"""Fourier transforms of a few vectors, written out as straight machine code.

`_transform` runs while a kernel compiles. Its points are symbols whose arithmetic emits
instructions, so its loops and roots cost nothing later, and all points stay in registers.
"""

import cmath
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mrstat.compute.building.operations import (
    FLAGS,
    check_vector,
    register_bytes,
    splat,
    vectors_of,
)
from mrstat.compute.simd import BYTES


@dataclass(frozen=True)
class _Symbol:
    """A complex number in each lane."""

    builder: Any
    re: Any
    im: Any

    def _each(self, instruction: str, re: Any, im: Any) -> "_Symbol":
        emit = getattr(self.builder, instruction)
        parts = emit(self.re, re, flags=FLAGS), emit(self.im, im, flags=FLAGS)
        return _Symbol(self.builder, *parts)

    def __add__(self, other: "_Symbol") -> "_Symbol":
        return self._each("fadd", other.re, other.im)

    def __sub__(self, other: "_Symbol") -> "_Symbol":
        return self._each("fsub", other.re, other.im)

    def __mul__(self, factor: Any) -> "_Symbol":
        """By a real number or vector."""
        if isinstance(factor, float):
            factor = ir.Constant(self.re.type, [factor] * self.re.type.count)
        return self._each("fmul", factor, factor)

    def times_i(self) -> "_Symbol":
        return _Symbol(self.builder, self.builder.fneg(self.im), self.re)

    def turned(self, cosine: Any, sine: Any) -> "_Symbol":
        along: _Symbol = self * cosine
        across: _Symbol = self.times_i() * sine
        return along + across


def _transform(points: list[_Symbol]) -> list[_Symbol]:
    count, half = len(points), len(points) // 2
    roots = [cmath.exp(-2j * cmath.pi * power / count) for power in range(count)]
    if count == 1:
        return points
    if count % 2 == 0:
        even, odd = _transform(points[::2]), _transform(points[1::2])
        for t in range(1, half):
            root = roots[t]
            odd[t] = (
                odd[t].times_i() * -1.0 if 4 * t == count else odd[t].turned(root.real, root.imag)
            )
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    # Points j and -j have conjugate roots, so their sum and difference serve both.
    sums = {j: points[j] + points[-j] for j in range(1, half + 1)}
    differences = {j: (points[j] - points[-j]).times_i() for j in sums}
    found = [sum(sums.values(), points[0])] * count
    for t in sums:
        cosines = sum((sums[j] * roots[j * t % count].real for j in sums), points[0])
        first, *rest = (differences[j] * roots[j * t % count].imag for j in sums)
        sines = sum(rest, first)
        found[t], found[-t] = cosines + sines, cosines - sines
    return found


def _typed(
    _typing: Any, x: Any, _gap: Any, _runs: Any, roots: Any, _adjoint: Any, radix: Any
) -> Any:
    """One stage of `lane_fft.fft`, in place. `radix` must be written out as a number."""
    if not isinstance(radix, types.IntegerLiteral):
        return None
    count = radix.literal_value

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        _, gap, runs, _, adjoint, _ = values
        whole, number = gap.type, context.get_value_type(x.dtype)
        # A butterfly of whole vectors would not fit into narrower registers.
        pieces = BYTES // register_bytes(context)
        piece = ir.VectorType(number, 8 * BYTES // x.dtype.bitwidth // pieces)
        start = builder.bitcast(vectors_of(context, builder, x, values[0]), piece.as_pointer())
        listed = context.make_array(roots)(context, builder, values[3])
        table = builder.bitcast(listed.data, number.as_pointer())
        if context.enable_boundscheck:
            last = builder.sub(builder.mul(builder.mul(gap, runs), whole(count)), whole(1))
            cgutils.do_boundscheck(context, builder, last, listed.nitems)
            check_vector(
                context, builder, x, values[0], builder.add(builder.add(last, last), whole(1))
            )

        def run_of(first: Any, step: Any, unit: int) -> list[Any]:
            gap = builder.mul(step, whole(unit))
            return [builder.gep(first, [builder.mul(gap, whole(t))]) for t in range(count)]

        def twiddled(points: list[_Symbol], p: Any) -> list[_Symbol]:
            for t, root in list(enumerate(run_of(table, builder.mul(p, runs), 2)))[1:]:
                parts = (builder.load(builder.gep(root, [whole(part)])) for part in range(2))
                points[t] = points[t].turned(*(splat(builder, part, piece) for part in parts))
            return points

        def butterfly(first: Any, gap: Any, p: Any, before: bool, after: bool) -> None:
            # Swapping real and imaginary parts on the way in and out conjugates every root.
            swap = whole(int(before)) if before or after else builder.zext(adjoint, whole)
            parts = (builder.mul(o, whole(pieces)) for o in (swap, builder.xor(swap, whole(1))))
            runs = (run_of(builder.gep(first, [part]), gap, 2 * pieces) for part in parts)
            places = list(zip(*runs, strict=True))
            points = [_Symbol(builder, *(builder.load(a, align=1) for a in p)) for p in places]
            points = _transform(twiddled(points, p) if before else points)
            for point, (re, im) in zip(
                twiddled(points, p) if after else points, places, strict=True
            ):
                builder.store(point.re, re, align=1)
                builder.store(point.im, im, align=1)

        def through_runs(gap: Any, p: Any, before: bool, after: bool) -> None:
            with cgutils.for_range(builder, builder.mul(runs, whole(pieces))) as loop:
                run, own = (f(loop.index, whole(pieces)) for f in (builder.udiv, builder.urem))
                point = builder.add(p, builder.mul(run, builder.mul(gap, whole(count))))
                at = builder.add(builder.mul(point, whole(2 * pieces)), own)
                butterfly(builder.gep(start, [at]), gap, p, before, after)

        # The last stage has no twiddles, and with its gap known, no address takes a register.
        with builder.if_else(builder.icmp_signed("==", gap, whole(1))) as (final, earlier):
            with final:
                through_runs(whole(1), whole(0), False, False)
            with earlier, builder.if_else(adjoint) as branches:
                for branch, backwards in zip(branches, (True, False), strict=True):
                    with branch, cgutils.for_range(builder, gap) as loop:
                        through_runs(gap, loop.index, backwards, not backwards)

    return types.none(x, types.intp, types.intp, roots, types.boolean, radix), generate


stage: Any = intrinsic(prefer_literal=True)(_typed)
