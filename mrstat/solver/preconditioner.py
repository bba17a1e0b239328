"""An approximate inverse of the Gauss-Newton Hessian.

Within a column, voxels interact mostly with near neighbours, so the voxels' part H of the Hessian
is replaced by its tapered band and factored. The coefficients of a shared smooth field border it:

    [ H    B ]      solved through the Schur complement   G - B^T H^-1 B
    [ B^T  G ]

The field is a product of functions of row and of column, and H links no two columns, so H^-1 B
takes one solve per function of the row.

Off the Cartesian grid, voxels interact through the uneven density W of samples in k-space instead.
With H = R^T R for the voxels alone, the inverse is then taken as R^-1 Fourier^-1 W^-1 Fourier R^-T.
"""

import numpy as np
import scipy.fft

from mrstat.compute import simd
from mrstat.compute.arrays import Real
from mrstat.compute.lanes import Block, as_parts
from mrstat.compute.parallel import threaded_each
from mrstat.data.voxels import Voxels
from mrstat.encoding.model import Atoms
from mrstat.solver import band_kernels
from mrstat.solver.chain_rule import Chain
from mrstat.solver.prior import Smoothing
from mrstat.solver.smooth import SmoothField
from mrstat.solver.unknowns import Unknowns

BAND_WIDTH = 4  # voxels; the cost of factoring grows with its square
_FLOOR = 0.15  # of the mean density of samples, added so that gaps in k-space are not blown up


class Preconditioner:
    def __init__(
        self,
        atoms: Atoms,
        chain: Chain,
        voxels: Voxels,
        unknowns: Unknowns,
        diagonal: Real,
        smoothing: Smoothing | None,
    ) -> None:
        """`diagonal` (unknown,) and `smoothing` are added to the Hessian."""
        self._unknowns, self._voxels = unknowns, voxels
        self._blocks = Block.covering(voxels.numbers)
        band, self._spectrum = atoms.band(BAND_WIDTH), atoms.spectrum()
        stride, field = unknowns.stride, unknowns.shared and unknowns.shared.field
        functions = as_parts(field.along_phase if field else np.zeros((voxels.shape[0], 0)))
        border = np.zeros((len(voxels), functions.shape[1], stride + 1), np.float32)
        local, coefficients = unknowns.split(diagonal)
        own, below = smoothing.band() if smoothing else (0 * local, 0 * local)
        added, below = as_parts(local + own), as_parts(below)
        scales, mix = as_parts(np.column_stack([chain.gain, chain.density])), chain.mix

        def factored(at: int) -> Real:
            block = self._blocks[at]
            height = len(block.slots)
            entries = band(at)
            matrix = simd.zeros((height * stride, max(entries.shape[1], 2) * stride), np.float32)
            matrix[:, 0] = block.packed(added).reshape(len(matrix), -1)
            matrix[:, stride] = block.packed(below).reshape(len(matrix), -1)
            edge = simd.zeros((height, *border.shape[1:]), np.float32)
            scratch = simd.zeros((2, stride + 1, stride + 1, 2), np.float32)
            parts = entries, block.packed(scales), block.packed(mix), functions[block.first_row :]
            band_kernels.assemble(*parts, scratch, matrix, edge)
            if field:
                block.unpack(edge, border)
            band_kernels.factor(matrix, matrix[:, 0].copy())
            return matrix

        self._factors = threaded_each(factored, range(len(self._blocks)))
        self._scratch = [simd.zeros((len(matrix),), np.float32) for matrix in self._factors]
        if field:
            self._eliminate(field, border, coefficients)

    def _solve(self, right: Real, stages: tuple[bool, bool] = (True, True)) -> Real:
        """H^-1 `right` (voxel, stride), or with H = R^T R, only the `stages` R^-T or R^-1."""
        values = np.array(right, np.float32, order="C")

        def work(at: int) -> None:
            slots, x = self._blocks[at].slots, self._scratch[at]
            band_kernels.solve(
                self._factors[at], slots, x, x.reshape(len(slots), -1, x.shape[1]), stages, values
            )

        threaded_each(work, range(len(self._blocks)))
        return values

    def _solve_filtered(self, right: Real, spectrum: Real) -> Real:
        voxels = self._voxels
        images = voxels.team.total(voxels.image(self._solve(right, (True, False))))
        gains = (1 / (spectrum[:, : voxels.shape[1] // 2 + 1] + _FLOOR)).astype(np.float32)

        def filtered(image: Real) -> Real:
            return voxels.pick(scipy.fft.irfft2(scipy.fft.rfft2(image) * gains, voxels.shape))

        fields = threaded_each(filtered, np.moveaxis(images, 2, 0))
        return self._solve(np.column_stack(fields), (False, True))

    def _eliminate(self, field: SmoothField, border: Real, diagonal: Real) -> None:
        """`border` (voxel, order, field) is the Hessian times each function of the row."""
        linked, voxels = border[..., :-1], field.voxels
        self._solved = np.stack([self._solve(part) for part in linked.transpose(1, 0, 2)])
        columns, self._counts = np.unique(voxels.column, return_counts=True)
        self._along_read = field.along_read[columns].astype(np.float32)
        self._counts *= linked.shape[2]
        products = as_parts(field.along_phase)[voxels.row][:, :, None] * border[:, None, :, -1]
        products -= linked @ self._solved.transpose(1, 2, 0)
        by_column = np.zeros((voxels.shape[1], *products.shape[1:]))
        by_column[columns] = np.add.reduceat(products, voxels.column_starts[columns], dtype=float)
        schur = field.across_columns(by_column)
        if self._spectrum is not None:
            schur *= self._spectrum[:3, :3].mean()  # a smooth field sees only the centre of k-space
        values, vectors = np.linalg.eigh(schur + np.diag(diagonal))
        # The floor keeps the inverse positive, which the difference above need not be.
        self.schur_inverse = vectors / np.maximum(values, 1e-8 * values.max()) @ vectors.T

    def __call__(self, vector: Real) -> Real:
        result = vector.copy()
        local, coefficients = self._unknowns.split(result)
        spectrum = self._spectrum
        solved = self._solve(local) if spectrum is None else self._solve_filtered(local, spectrum)
        if coefficients.size:
            border, counts = self._solved.reshape(len(self._solved), -1), self._counts
            products = border * local.astype(np.float32).ravel()
            linked = np.add.reduceat(products, np.cumsum(counts) - counts, 1) @ self._along_read
            coefficients[:] = self.schur_inverse @ (
                coefficients - self._voxels.team.total(linked.ravel())
            )
            weights = coefficients.reshape(len(linked), -1).astype(np.float32) @ self._along_read.T
            solved -= np.einsum("in,in->n", border, weights.repeat(counts, 1)).reshape(solved.shape)
        local[:] = solved
        return result
