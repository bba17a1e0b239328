"""A disc of k-space, of an object whose edges lie between the voxels."""

from dataclasses import replace

import numpy as np

import mrstat
from mrstat import Sequence
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.simulation.head import places
from mrstat.simulation.phantoms import brain, tubes

SIZE, FINE = 40, 3
FLUID = 4.0, 1.5


def fitted(regions, times):
    """The maps, and the true ones at the voxels that hold one region. `times` replace theirs."""
    maps = {name: np.zeros((FINE * SIZE, FINE * SIZE)) for name in ("t1", "t2", "pd")}
    for region in regions(*places((FINE * SIZE, FINE * SIZE), 1)):
        values = *times.get(region.name, (region.t1, region.t2)), region.density
        for image, value in zip(maps.values(), values, strict=True):
            image[region.inside] = value
    train = Sequence.of(sine_squared_lobes(SIZE, 8), tr=7.6e-3, te=3.8e-3, ti=0.02)
    scan, _ = mrstat.simulate(
        maps, trajectory="radial", sequence=train, coils=1, snr=100, b1_swing=0
    )
    near = np.hypot(*scan.paths[0].T) < SIZE / 2
    coarse = {"samples": scan.samples[..., near], "paths": scan.paths[:, near]}
    scan = replace(scan, **coarse, noise=scan.noise[..., near], matrix=(SIZE, SIZE))
    (result,) = mrstat.reconstruct(scan, b1="nominal").maps
    blocks = np.roll([maps["t1"], maps["t2"]], 1, (1, 2)).reshape(2, SIZE, FINE, SIZE, FINE)
    is_pure = np.ptp(blocks[0], axis=(1, 3)) == 0
    return result.images, np.where(is_pure, blocks[:, :, 0, :, 0], 0)


def test_fluid_does_not_ring_into_a_brain_with_no_pool():
    found, (t1, t2) = fitted(brain, {"fluid": FLUID, "ventricles": FLUID})
    matter = np.isin(t1, (0.6, 1.05))
    for name, true in (("t1", t1), ("t2", t2)):
        assert np.abs(found[name][matter] / true[matter] - 1).mean() < 0.06


def test_a_vial_with_long_times_is_not_taken_for_tissue_and_fluid():
    found, (t1, _) = fitted(tubes, {"tube 5": (2.0, 0.5), "tube 6": FLUID})
    assert "fluid" not in found
    assert abs(np.median(found["t2"][t1 == 2]) / 0.5 - 1) < 0.05
