"""A banded Hessian for a block of columns, one in each lane: assembly, Cholesky factors, solves.

Storage is by upper rows: entry (i, i + j) of the matrix is `matrix[i, j]`. With A = R^T R, the
factor replaces it in place, its diagonal inverted.
"""

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lanes import gather, scatter
from mrstat.compute.simd import filled, larger, load, square_root, store

_SMALLEST_PIVOT = 1e-6  # of the diagonal entry; rounding can make a pivot negative


@kernel
def assemble(
    band: Real, scales: Real, mix: Real, functions: Real, scratch: Real, matrix: Real, border: Real
) -> None:
    """Add the atoms' `band` to `matrix` (y stride, width, lane), as a band over real fields.

    `scales` (y, 2, 2, lane) holds g and rho, and `mix` is (y, row, field - 1, lane). If there are
    `functions` (y, order), the last field is shared, and `border` (y, order, field, lane) gets the
    Hessian times each of them. `scratch` is (2, field, field, 2, lane).
    """
    height, distances = band.shape[:2]
    fields, stride, block = mix.shape[2] + 1, len(matrix) // height, scratch[1]
    for y in range(height):
        for distance in range(min(distances, height - y)):
            other = y + distance
            # Cutting a band out of a positive definite matrix need not leave one; a taper does.
            _field_block(
                band[y, distance], scales, mix, y, other, 1 - distance / distances, scratch
            )
            for p in range(stride):
                for q in range(p if distance == 0 else 0, stride):
                    at = (y * stride + p, distance * stride + q - p)
                    store(matrix, at, load(matrix, at) + load(block, (p, q, 0)))
            for i in range(functions.shape[1]):
                for p in range(fields):
                    more = load(block, (p, fields - 1, 0)) * functions[other, i]
                    store(border, (y, i, p), load(border, (y, i, p)) + more)
                    if distance:
                        more = load(block, (fields - 1, p, 0)) * functions[y, i]
                        store(border, (other, i, p), load(border, (other, i, p)) + more)


@inlined
def _field_block(
    products: Real, scales: Real, mix: Real, y: int, other: int, taper: float, scratch: Real
) -> None:
    """`scratch[1, :, :, 0]` from the atoms' inner `products` (row, row, 2, lane)."""
    rows, columns = mix.shape[1:3]
    for i in range(rows):
        for q in range(columns):
            re = im = filled(mix, 0)
            for j in range(rows):
                weight = load(mix, (other, j, q))
                re, im = (
                    re + weight * load(products, (i, j, 0)),
                    im + weight * load(products, (i, j, 1)),
                )
            s_re, s_im = load(scales, (other, min(q, 1), 0)), load(scales, (other, min(q, 1), 1))
            store(scratch, (0, i, q, 0), (re * s_re - im * s_im) * taper)
            store(scratch, (0, i, q, 1), (re * s_im + im * s_re) * taper)
    for p in range(columns):
        s_re, s_im = load(scales, (y, min(p, 1), 0)), load(scales, (y, min(p, 1), 1))
        for q in range(columns):
            re = im = filled(mix, 0)
            for i in range(rows):
                weight = load(mix, (y, i, p))
                re, im = (
                    re + weight * load(scratch, (0, i, q, 0)),
                    im + weight * load(scratch, (0, i, q, 1)),
                )
            re, im = re * s_re + im * s_im, im * s_re - re * s_im
            # The amplitude is two fields, which weight row 0 by 1 and by i.
            left, right = p + 1 if p else 0, q + 1 if q else 0
            store(scratch, (1, left, right, 0), re)
            if p == 0:
                store(scratch, (1, 1, right, 0), im)
            if q == 0:
                store(scratch, (1, left, 1, 0), 0 - im)
    store(scratch, (1, 1, 1, 0), load(scratch, (1, 0, 0, 0)))


@kernel
def factor(matrix: Real, diagonal: Real) -> None:
    """`diagonal` (unknown, lane) is a copy of the matrix's."""
    count, width = matrix.shape[:2]
    for i in range(count):
        pivot = larger(load(matrix, (i, 0)), load(diagonal, (i,)) * _SMALLEST_PIVOT)
        inverse = 1 / square_root(pivot + 1e-20)  # an empty lane has only zeros
        store(matrix, (i, 0), inverse)
        for j in range(1, width):
            # Far entries fade to subnormal numbers, which are very slow. The sum rounds them to 0.
            store(matrix, (i, j), (load(matrix, (i, j)) * inverse + 1e-9) - 1e-9)
        for j in range(1, min(width, count - i)):
            entry = load(matrix, (i, j))
            for k in range(width - j):
                store(
                    matrix, (i + j, k), load(matrix, (i + j, k)) - entry * load(matrix, (i, j + k))
                )


@kernel
def solve(
    factors: Real, slots: Integer, x: Real, by_row: Real, stages: tuple[bool, bool], values: Real
) -> None:
    """In place, for this block's part of `values` (voxel, stride). `by_row` is a view of `x`."""
    count, width = factors.shape[:2]
    gather(values, slots, by_row)
    for i in range(count * stages[0]):
        known = load(x, (i,)) * load(factors, (i, 0))
        store(x, (i,), known)
        for j in range(1, min(width, count - i)):
            store(x, (i + j,), load(x, (i + j,)) - known * load(factors, (i, j)))
    for i in range(count * stages[1] - 1, -1, -1):
        total = load(x, (i,))
        for j in range(min(width, count - i) - 1, 0, -1):  # the newest last, so that little waits
            total = total - load(factors, (i, j)) * load(x, (i + j,))
        store(x, (i,), total * load(factors, (i, 0)))
    scatter(by_row, slots, values)
