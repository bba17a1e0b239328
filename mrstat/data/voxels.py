"""Which voxels of a slice are in the model, and the order in which arrays list them.

A volume is a tall slice: the rows of its planes follow one another along phase.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.compute.filters import blurred
from mrstat.compute.lanes import Frame
from mrstat.compute.team import ALONE, Team


@dataclass(frozen=True, eq=False)
class Voxels:
    """Voxels run column by column. A column has one readout position, and runs along phase."""

    mask: Boolean
    """(phase, read)"""
    team: Team = ALONE
    """Its other ranks hold the columns before and after these."""
    planes: int = 1

    @classmethod
    def everywhere(cls, shape: tuple[int, int], planes: int = 1) -> Self:
        """`shape` is that of one plane."""
        return cls(np.ones((planes * shape[0], shape[1]), bool), planes=planes)

    def only(self, mask: Boolean) -> Self:
        """Other voxels of the same grid, on one rank."""
        return replace(self, mask=mask, team=ALONE)

    def __len__(self) -> int:
        return self.row.size

    @property
    def shape(self) -> tuple[int, int]:
        return self.mask.shape[0], self.mask.shape[1]

    @property
    def grid(self) -> tuple[int, int, int]:
        """(plane, phase, read)"""
        return self.planes, self.shape[0] // self.planes, self.shape[1]

    @property
    def places(self) -> tuple[Integer, Integer, Integer]:
        """Each (voxel,): the indices into the `grid`."""
        return *np.divmod(self.row, self.grid[1]), self.column

    @cached_property
    def row(self) -> Integer:
        """(voxel,) index along phase."""
        return np.ascontiguousarray(np.nonzero(self.mask.T)[1])

    @cached_property
    def column(self) -> Integer:
        """(voxel,) index along read."""
        return np.ascontiguousarray(np.nonzero(self.mask.T)[0])

    @cached_property
    def _flat(self) -> Integer:
        """(voxel,) index into a flattened image, which is several times as quick as two."""
        return np.asarray(self.row * self.shape[1] + self.column)

    @cached_property
    def column_starts(self) -> Integer:
        """(read + 1,) the first voxel of each column, then the number of voxels."""
        return np.concatenate([[0], np.cumsum(self.mask.sum(axis=0))])

    @cached_property
    def numbers(self) -> Integer:
        """(phase, read) each voxel's place in the arrays, or -1 where there is none."""
        return np.asarray(self.image(np.arange(len(self)) + 1) - 1)

    def frame(self, dtype: DTypeLike = np.float32) -> Frame:
        """For kernels that work in that precision, real or complex."""
        if (real := np.zeros(0, dtype).real.dtype) not in self._frames:
            self._frames[real] = Frame.covering(self.numbers, real, gaps=self.planes > 1)
        return self._frames[real]

    @cached_property
    def _frames(self) -> dict[np.dtype, Frame]:
        return {}

    @cached_property
    def neighbours(self) -> Integer:
        """(voxel, 2 or 3) the next voxel along phase, read and any planes, or else itself."""
        own, (z, y, x) = np.arange(len(self)), self.places
        index = np.pad(self.numbers.reshape(self.grid), (0, 1), constant_values=-1)
        links = [index[z, y + 1, x], index[z, y, x + 1], index[z + 1, y, x]]
        found = np.stack(links[: 2 + (self.planes > 1)], 1)
        return np.where(found < 0, own[:, None], found)

    @property
    def x(self) -> Real:
        """(voxel,) position along read, in fields of view. Voxel N // 2 is at 0."""
        return np.asarray((self.column - self.shape[1] // 2) / self.shape[1])

    @property
    def y(self) -> Real:
        """(voxel,) position along phase, in fields of view."""
        return np.asarray((self.places[1] - self.grid[1] // 2) / self.grid[1])

    @property
    def z(self) -> Real:
        """(voxel,) position across the planes, in encoded depths."""
        return np.asarray((self.places[0] - self.planes // 2) / self.planes)

    def column_runs(self, size: int) -> list[slice]:
        """Runs of at most `size` columns that cover every voxel."""
        first, stop = (int(self.column[0]), int(self.column[-1]) + 1) if len(self) else (0, 0)
        return [slice(start, min(start + size, stop)) for start in range(first, stop, size)]

    def within(self, columns: slice) -> slice:
        """The voxels of a run of columns."""
        return slice(int(self.column_starts[columns.start]), int(self.column_starts[columns.stop]))

    def shares(self, count: int, by_lines: bool = False) -> list["Voxels"]:
        """At most `count` runs of whole columns with about as much work each, none empty.

        If it goes `by_lines`, as an FFT does, a column costs that much besides its voxels.
        """
        edges = np.arange(self.column[0], self.column[-1] + 2)
        starts = self.column_starts[edges]
        cost = starts + by_lines * self.shape[0] * (edges - edges[0])
        wanted = np.linspace(0, cost[-1], count + 1)
        cuts = np.unique(starts[np.abs(cost[:, None] - wanted).argmin(axis=0)])
        number = self.numbers
        return [self.only((a <= number) & (number < b)) for a, b in itertools.pairwise(cuts)]

    @cached_property
    def whole(self) -> "Voxels":
        """The voxels of every rank."""
        return self.only(np.any(self.team.each(self.mask), axis=0)) if self.team.size > 1 else self

    @cached_property
    def halo(self) -> "Voxels":
        """These voxels, with the nearest column of the rank on either side."""
        if self.team.size == 1:
            return self
        mask = np.zeros_like(self.mask)
        places = self.with_halo(np.stack([self.row, self.column], 1))
        mask[places[:, 0], places[:, 1]] = True
        return self.only(mask)

    @property
    def edges(self) -> tuple[slice, slice]:
        """The voxels of the first column, and of the last."""
        starts = self.column_starts
        return slice(starts[self.column[0] + 1]), slice(starts[self.column[-1]], None)

    def with_halo(self, values: NDArray[Any]) -> NDArray[Any]:
        """(voxel, ...) for `halo`."""
        if self.team.size == 1:
            return values
        first, last = self.edges
        before, after = self.team.exchange(values[first], values[last])
        return np.concatenate([before, values, after])

    def spread_out(self, count: int) -> slice:
        """Its part of up to so many of the whole team's, which are the same for any team."""
        step = 1 + len(self.whole) // count
        return slice(-self.among(self.whole).start % step, None, step)

    def among(self, others: "Voxels") -> slice:
        """Where these voxels are in the arrays of `halo` or `whole`."""
        return others.within(slice(self.column[0], self.column[-1] + 1))

    def blurred(self, image: Complex, width: float) -> Complex:
        """`image` (phase, read, ...), within each plane."""
        return blurred(image.reshape(*self.grid, -1), width, (1, 2)).reshape(image.shape)

    def smoothed(self, values: Complex, width: float) -> Complex:
        """(voxel, ...) `blurred`, over the whole team."""
        return self.pick(self.blurred(self.team.total(self.image(values)), width))

    def pick(self, image: NDArray[Any]) -> NDArray[Any]:
        """(voxel, ...) from `image` (phase, read, ...)."""
        return image.reshape(self.mask.size, *image.shape[2:]).take(self._flat, axis=0)

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """(phase, read, ...) from `values` (voxel, ...), with zeros elsewhere."""
        image = np.zeros((self.mask.size, *values.shape[1:]), values.dtype)
        image[self._flat] = values
        return image.reshape(self.shape + values.shape[1:])
