"""Whether a slice goes on from a preview of it, with nothing changed in between."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.compute.compiling import kernel
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.data.messages import Estimate, KSpace

_READOUTS = 256  # that one thread takes at a time


@dataclass(frozen=True, eq=False)
class Seen:
    """A message as it arrived. A preview shares its samples with the slice, and a gadget may change
    those in place, so they are told by checksums.
    """

    content: KSpace | Estimate
    checksums: Integer
    """(readout,)"""

    @classmethod
    def of(cls, content: KSpace | Estimate) -> Self:
        samples = (content.kspace if isinstance(content, Estimate) else content).samples
        words = np.require(samples, None, ["C", "W"]).reshape(len(samples), -1).view(np.uint32)
        sums = np.empty(len(words), np.uint64)
        threaded_each(lambda part: _add_up(words[part], sums[part]), blocks(len(sums), _READOUTS))
        return cls(content, sums)

    def continues(self, early: "Seen") -> bool:
        same = np.array_equal(self.checksums[: early.checksums.size], early.checksums)
        return same and _continues(self.content, early.content)


@kernel
def _add_up(words: Integer, out: Integer) -> None:
    """Each word counts by its place, so that a change of their order shows too."""
    for n in range(len(words)):
        total = np.uint64(0)
        for i in range(words.shape[1]):
            total += np.uint64(words[n, i]) * np.uint64(np.uint32(2 * i + 1))
        out[n] = total


def _continues(whole: KSpace | Estimate, early: KSpace | Estimate) -> bool:
    if isinstance(whole, Estimate) and isinstance(early, Estimate):
        return _continues(whole.kspace, early.kspace) and all(
            np.array_equal(*pair)
            for pair in (
                (whole.voxels.mask, early.voxels.mask),
                (whole.density, early.density),
                (whole.tissue.coordinates, early.tissue.coordinates),
                (whole.sensitivities, early.sensitivities),
            )
        )
    assert isinstance(whole, KSpace) and isinstance(early, KSpace)
    count, path, before = len(early.samples), whole.trajectory, early.trajectory
    if path.kz is None or before.kz is None:
        covers = bool(np.isin(path.ky, before.ky).all())  # else it saw a blurred slice
    else:
        orders = whole.sequence.readouts[:count], early.sequence.readouts
        covers = np.array_equal(path.kz[:count], before.kz) and np.array_equal(*orders)
    return bool(
        (whole.slice, whole.repeat, whole.noise) == (early.slice, early.repeat, early.noise)
        and all(map(np.array_equal, astuple(whole.geometry), astuple(early.geometry)))
        and whole.sequence.starts_with(early.sequence)
        and covers
        and all(
            np.array_equal(*pair)
            for pair in (
                (whole.sequence.sampled[: len(early.sequence)], early.sequence.sampled),
                (path.kx, before.kx),
                (path.ky[:count], before.ky),
            )
        )
    )
