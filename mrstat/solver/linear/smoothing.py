"""The regulariser's Hessian, a weighted Laplacian. Applied to the unknowns it gives the gradient.

Each link between two voxels, whose unknowns differ by d, pulls them together with

    tie S d - b (b . d)

S holds the fields' scales. b is what a bound on the curvature has beyond the true one, or 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lanes import Frame
from mrstat.compute.simd import Vector, filled, load, slid, store
from mrstat.data.voxels import Voxels
from mrstat.solver.linear.plane_links import add_pulls_across_planes


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Links are those of the voxels' halo, along phase, along read and across any planes."""

    voxels: Voxels
    frame: Frame
    scales: Real
    """(stride,)"""
    ties: Real
    """(voxel, link)"""
    beyond: Real
    """(voxel, link, stride or 0) b"""

    def add_product(self, local: Real, out: Real) -> None:
        """Both are (row, stride, lane)."""
        scales = self.scales.astype(local.dtype)
        _add_pulls(local, self.frame.beside, scales, *self._in_lanes, out)
        if self.voxels.planes > 1:
            add_pulls_across_planes(local, self._in_next_plane, scales, *self._in_lanes, out)
        if self.voxels.team.size > 1:
            self._add_across_ranks(local, out)

    @property
    def totals(self) -> Real:
        """(voxel, link) the sum of each voxel's ties along each axis."""
        pairs = zip(self.voxels.halo.neighbours.T, self.ties.T, strict=True)
        totals = np.stack([own + np.bincount(other, own, own.size) for other, own in pairs], axis=1)
        return totals[self._own]

    def band(self) -> tuple[Real, Real]:
        """(row, stride, lane) the diagonal, and the entries that link a voxel to the one below."""
        scales, totals = self.scales.astype(self.frame.dtype)[:, None], self.totals
        diagonal = self.frame.packed(totals.sum(axis=1, keepdims=True))
        return diagonal * scales, self._in_lanes[0][:, :1] * -scales

    @property
    def _own(self) -> slice:
        return self.voxels.among(self.voxels.halo)

    @cached_property
    def _in_next_plane(self) -> Integer:
        return self.frame.further(0, self.voxels.grid[1])

    @cached_property
    def _in_lanes(self) -> tuple[Real, Real]:
        """The ties and b of the links within this rank."""
        own, parts = self._own, []
        within = self.voxels.halo.neighbours[own] < own.stop
        for values in (self.ties[..., None], self.beyond):
            parts.append(self.frame.packed(values[own] * within[..., None]))
        return parts[0][:, :, 0], parts[1]

    @cached_property
    def _crossing(self) -> tuple[Integer, Integer, Integer]:
        """The links to other ranks, their voxel here, and theirs among the halo's foreign ones."""
        own, right = self._own, self.voxels.halo.neighbours[:, 1]
        is_own = (np.arange(right.size) >= own.start) & (np.arange(right.size) < own.stop)
        links = np.flatnonzero(is_own != is_own[right])
        inner = np.where(is_own[links], links, right[links]) - own.start
        return links, inner, np.where(is_own[links], right[links] - len(self.voxels), links)

    def _add_across_ranks(self, local: Real, out: Real) -> None:
        (links, inner, outer), (rows, lanes) = self._crossing, self.frame.places
        edges = (local[rows[edge], :, lanes[edge]] for edge in self.voxels.edges)
        foreign = np.concatenate(self.voxels.team.exchange(*edges))
        difference, beyond = (
            foreign[outer] - local[rows[inner], :, lanes[inner]],
            self.beyond[links, 1],
        )
        pull = self.ties[links, 1:2] * self.scales * difference
        if beyond.size:
            pull -= beyond * np.vecdot(beyond, difference)[:, None]
        np.subtract.at(out.transpose(0, 2, 1), (rows[inner], lanes[inner]), pull.astype(out.dtype))


@kernel
def _add_pulls(
    local: Real, beside: Integer, scales: Real, ties: Real, beyond: Real, out: Real
) -> None:
    """Where there is no link, its tie and b are 0, so any row may stand for the neighbour."""
    zero = filled(out, 0)
    for row in range(len(out)):
        below, right = min(row + 1, len(out) - 1), beside[row]
        along_phase = along_read = zero
        for p in range(beyond.shape[2]):
            down, across = _differences(local, row, below, right, p)
            along_phase += load(beyond, (row, 0, p)) * down
            along_read += load(beyond, (row, 1, p)) * across
        for p in range(scales.size):
            down, across = _differences(local, row, below, right, p)
            down *= load(ties, (row, 0)) * scales[p]
            across *= load(ties, (row, 1)) * scales[p]
            if beyond.shape[2]:
                down -= load(beyond, (row, 0, p)) * along_phase
                across -= load(beyond, (row, 1, p)) * along_read
            store(out, (row, p), load(out, (row, p)) - down - across + slid(zero, across, -1))
            store(out, (below, p), load(out, (below, p)) + down)
            store(out, (right, p), load(out, (right, p)) + slid(across, zero, -1))


@inlined
def _differences(local: Real, row: int, below: int, right: int, p: int) -> tuple[Vector, Vector]:
    own = load(local, (row, p))
    return load(local, (below, p)) - own, slid(own, load(local, (right, p)), 1) - own
