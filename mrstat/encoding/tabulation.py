"""Which fast model serves a trajectory."""

from mrstat.arrays import Complex
from mrstat.encoding.fast import FastModel
from mrstat.encoding.gridded import ROUGH_RANK, GriddedModel
from mrstat.encoding.model import Model
from mrstat.encoding.trajectory import Trajectory
from mrstat.encoding.voxels import Voxels
from mrstat.physics.table import SignalTable


def fast_model(
    table: SignalTable, trajectory: Trajectory, voxels: Voxels, coils: Complex, noisy: bool = False
) -> Model:
    if trajectory.is_cartesian:
        return FastModel(table, trajectory, voxels, coils, noisy, rough=noisy)
    return GriddedModel(table, trajectory, voxels, coils, noisy, table.rank > ROUGH_RANK)
