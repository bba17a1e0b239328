"""The start of a fit to several echoes: a smooth B0, rough water and fat, and water's tissue.

The echoes tell water from fat whatever their trains. So fat is found under a rough tissue and taken
out, and what is left is surveyed as a scan with one echo would be.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data.messages import Estimate, KSpace
from mrstat.data.species import Species
from mrstat.dixon.fat_trains import FatTrain
from mrstat.dixon.field_map import eddy_phase, smooth_field
from mrstat.dixon.model import EchoModel
from mrstat.dixon.spacing import Spacing
from mrstat.dixon.step import Step
from mrstat.encoding.choice import fast_model
from mrstat.physics.fat import Spectrum, fat_tissue
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import PARAMETERS
from mrstat.solver.problem import energy
from mrstat.start.least_squares import least_squares_density

_DECAY = 30.0  # 1/s


def estimate_of_echoes(
    kspace: KSpace,
    spectrum: Spectrum,
    tables: TableCache,
    of_one_echo: Callable[[KSpace], tuple[Estimate, SignalTable]],
) -> Estimate:
    unit, count = float(np.abs(kspace.samples).max()), len(kspace.backwards)
    samples = np.multiply(kspace.samples, np.float64(1 / unit), out=np.empty_like(kspace.samples))
    echoes = np.split(samples, count, axis=1)
    first = replace(kspace, samples=np.ascontiguousarray(echoes[0]), backwards=(False,), noise=None)
    rough, table = of_one_echo(first)
    voxels, fat, trains = rough.voxels, fat_tissue(kspace.sequence), tuple[FatTrain, ...]()
    if has_fat := Spacing.under(kspace.sequence, spectrum).tells_fat:
        ranges = {
            name: (value, value) for name in PARAMETERS for value in fat.values(name).tolist()
        }
        own = tables.get(kspace.sequence, ranges).leading(1)
        trains = (FatTrain(own, kspace.sequence.fat_shift, spectrum),)

    seen = table, *(each.table for each in trains)
    models = [fast_model(each, kspace.trajectory, voxels, rough.sensitivities) for each in seen]
    found = [[least_squares_density(m, rough.tissue, echo, 2) for echo in echoes] for m in models]
    images = voxels.image(np.moveaxis(np.array(found), 2, 0)).reshape(
        *voxels.grid, len(seen), count
    )
    backwards, across = np.array(kspace.backwards), np.unique(voxels.x)[:, None, None]
    eddy = eddy_phase(images, backwards)
    images *= np.exp(-1j * backwards * (eddy[0] + eddy[1] * across))
    b0 = smooth_field(images, kspace, spectrum if has_fat else None)
    none, rate = np.zeros(len(voxels), complex), _DECAY + 2j * np.pi * b0.reshape(voxels.shape)
    shared = eddy, fat.coordinates[:2, 0], spectrum if has_fat else None
    species = Species(rough.sensitivities, none, voxels.pick(rate), *shared)

    model = _stepped(EchoModel(kspace, voxels, table, trains, rough.tissue, none, species), samples)
    if has_fat:
        water = echoes[0] - model.instant.of_fat(0, model.weights[1, 0][:, None])
        model = replace(model, tissue=of_one_echo(replace(first, samples=water))[0].tissue)
    model = _stepped(model, samples)
    return replace(
        rough,
        kspace=kspace,
        density=unit * model.water * model.water_gain,
        tissue=model.tissue,
        sensitivities=model.sensitivities,
        species=model.species.times(unit),
        set_aside=model.set_aside() * np.float32(unit),
    )


def _stepped(model: EchoModel, samples: Complex) -> EchoModel:
    residual = model.timed.forward(model.weights) - samples
    return Step(model, np.sqrt(energy(residual) / residual.size)).taken(residual, False)[0]
