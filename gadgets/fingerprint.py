"""MR fingerprinting, as the baseline that the paper compares with.

The dictionary is compressed in time by its SVD. Basis images are reconstructed by LSQR, and each
voxel takes the entry that matches best. B1 is nominal, and decay during the readout is left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrstat.data.maps import Maps
from mrstat.data.messages import KSpace
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.tissue import Tissue
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.solver.problem import typical_magnitude
from mrstat.start.subspace import basis_images, best_match


@dataclass(frozen=True)
class Fingerprint(Gadget):
    entries: int = 100
    """Along each of T1 and T2."""
    t1_first_ms: float = 100.0
    t1_step: float = 0.04
    t2_first_ms: float = 10.0
    t2_step: float = 0.055
    rank: int = 5
    iterations: int = 40
    """Of LSQR."""
    threshold: float = 0.1
    """Voxels with less than this share of the typical density are left blank."""

    consumes = (KSpace,)
    produces = (Maps,)

    def __post_init__(self) -> None:
        require(2 <= self.entries <= 300, "entries must be 2 to 300.")
        require(
            1 <= self.rank <= min(32, self.entries), "rank must be 1 to 32, and at most entries."
        )
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")
        require(0 <= self.threshold < 1, "threshold must be at least 0 and below 1.")
        require(min(self.t1_first_ms, self.t2_first_ms) >= 1, "times must be at least 1 ms.")
        require(0 < self.t1_step <= 1 and 0 < self.t2_step <= 1, "steps must be above 0, up to 1.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        require(
            isinstance(run.options.b1, str) and run.options.b0 == "zero",
            "Fingerprinting uses no B1 or B0 map, and fits neither. Leave out --b1 and --b0.",
        )
        for message in messages:
            yield self._maps(message, run) if isinstance(message, KSpace) else message

    def _maps(self, kspace: KSpace, run: Run) -> Maps:
        if kspace.trajectory.is_cartesian:
            run.warn(
                "Fingerprinting is strongly biased on Cartesian data. Use the default pipeline."
            )
        steps, shape = np.arange(self.entries), kspace.geometry.shape
        t1, t2 = np.meshgrid(
            self.t1_first_ms * (1 + self.t1_step) ** steps,
            self.t2_first_ms * (1 + self.t2_step) ** steps,
        )
        tissue = Tissue.of(t1.ravel() / 1e3, t2.ravel() / 1e3)
        dictionary = simulate_echoes(kspace.sequence, tissue, dtype=np.float32)[:, 0]
        require(
            bool(dictionary.any()),
            "Every flip angle is zero, so there is no signal. Check the train.",
        )
        unit = dictionary / np.linalg.norm(dictionary, axis=1, keepdims=True)
        basis = np.linalg.eigh(unit.T @ unit.conj())[1][:, ::-1][:, : self.rank]
        entries = dictionary @ basis.conj()
        sizes = np.linalg.norm(entries, axis=1)
        transform = SubspaceNufft(basis, kspace.trajectory, shape)
        images = basis_images(
            transform, kspace.samples, np.ones(1), (basis.shape[1], *shape), self.iterations
        )
        best = best_match(images.reshape(-1, *images.shape[2:]), entries / sizes[:, None]).reshape(
            shape
        )
        coils = np.vecdot((entries / sizes[:, None] ** 2)[best][:, :, None], images)
        density = np.linalg.norm(np.matvec(kspace.unmixing, coils), axis=2)
        visible = density > self.threshold * typical_magnitude(density)
        maps = {name: np.where(visible, tissue.values(name)[best], np.nan) for name in ("t1", "t2")}
        cropped = {
            name: kspace.exported.crop(image)
            for name, image in (*maps.items(), ("pd", visible * density))
        }
        return Maps(cropped, kspace.exported, kspace.slice, kspace.repeat)
