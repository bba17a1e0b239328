"""An approximate inverse of the Gauss-Newton Hessian.

Within a column, voxels interact mostly with near neighbours, so the voxels' part H of the Hessian
is replaced by its tapered band and factored. The coefficients of a smooth B1 field border it:

    [ H    B ]      solved through the Schur complement   G - B^T H^-1 B
    [ B^T  G ]

The field is a product of functions of row and of column, and H links no two columns, so H^-1 B
takes one solve per function of the row.
"""

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import kernel, threaded_each
from mrstat.solver.banded import BandedCholesky
from mrstat.solver.chain import Chain, field_block
from mrstat.solver.prior import Smoothing
from mrstat.solver.smooth import SmoothField
from mrstat.solver.unknowns import Unknowns

BAND_WIDTH = 8  # voxels


class Preconditioner:
    def __init__(
        self,
        band: Complex,
        chain: Chain,
        voxels: Voxels,
        unknowns: Unknowns,
        diagonal: Real,
        smoothing: Smoothing | None,
    ) -> None:
        """`band` is the atoms'. `diagonal` (unknown,) and `smoothing` are added to the Hessian."""
        self._unknowns = unknowns
        count, offsets = band.shape[:2]
        stride, field = unknowns.stride, unknowns.smooth_b1 and unknowns.smooth_b1.field
        functions = field.along_phase[voxels.row] if field else np.zeros((count, 0))
        matrix = np.zeros((count, stride, offsets * stride), np.float32)
        border = np.zeros((functions.shape[1], count, stride + 1))
        blocks = [voxels.within(columns) for columns in voxels.column_blocks(16)]

        def fill(block: slice) -> None:
            _assemble(
                band, (chain.gain, chain.density, chain.mix), functions, block, matrix, border
            )

        threaded_each(fill, blocks)
        local, coefficients = unknowns.split(diagonal)
        matrix[:, :, 0] += local
        if smoothing:
            smoothing.add_band(matrix)
        self._cholesky = BandedCholesky(
            matrix.reshape(count * stride, -1),
            [slice(block.start * stride, block.stop * stride) for block in blocks],
        )
        if field:
            self._eliminate(field, functions, border, coefficients)

    def _eliminate(self, field: SmoothField, functions: Real, border: Real, diagonal: Real) -> None:
        """`border` (order, voxel, field) is the Hessian times each function of the row."""
        linked = border[..., :-1]
        self._solved = np.stack([self._cholesky.solve(part.ravel()) for part in linked])
        self._solved = self._solved.reshape(linked.shape)
        products = functions[:, :, None] * border[..., -1].T[:, None]
        products -= linked.transpose(1, 0, 2) @ self._solved.transpose(1, 2, 0)
        schur = field.across_columns(field.voxels.image(products).sum(axis=0))
        values, vectors = np.linalg.eigh(schur + np.diag(diagonal))
        self.schur_inverse = vectors / np.maximum(values, 1e-8 * values.max()) @ vectors.T

    def __call__(self, vector: Real) -> Real:
        result = vector.copy()
        local, coefficients = self._unknowns.split(result)
        solved = self._cholesky.solve(local.ravel()).reshape(local.shape)
        if self._unknowns.smooth_b1:
            field = self._unknowns.smooth_b1.field
            along_read = field.along_read[field.voxels.column]
            linked = np.einsum("ivp,vp->iv", self._solved, local.astype(np.float32)) @ along_read
            coefficients[:] = self.schur_inverse @ (coefficients - linked.ravel())
            weights = coefficients.reshape(field.order, -1) @ along_read.T
            solved -= np.einsum("ivp,iv->vp", self._solved, weights.astype(np.float32))
        local[:] = solved
        return result


@kernel
def _assemble(
    band: Complex,
    chain: tuple[Real, Complex, Real],
    functions: Real,
    voxels: slice,
    out: Real,
    border: Real,
) -> None:
    """Turn the band over complex weights into one over real fields."""
    fields, stride = chain[2].shape[2] + 1, out.shape[1]
    block = np.empty((fields, fields))
    for v in range(voxels.start, voxels.stop):
        for offset in range(min(band.shape[1], voxels.stop - v)):
            other = v + offset
            field_block(band[v, offset], chain[0], chain[1], chain[2], v, other, block)
            for p in range(stride):
                for q in range(p if offset == 0 else 0, stride):
                    out[v, p, offset * stride + q - p] = block[p, q]
            for i in range(functions.shape[1]):
                for p in range(fields):
                    border[i, v, p] += block[p, fields - 1] * functions[other, i]
                    if offset:
                        border[i, other, p] += block[fields - 1, p] * functions[v, i]
