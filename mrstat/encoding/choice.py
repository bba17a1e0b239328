"""Which fast model serves a trajectory."""

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian.model import CartesianModel
from mrstat.encoding.gridded.convolution import Convolution
from mrstat.encoding.gridded.model import GriddedModel
from mrstat.encoding.model import Model
from mrstat.encoding.volume.filter import AcrossColumns, WithinPlanes, volume_filter
from mrstat.encoding.volume.model import VolumeModel
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.subspace import LEADING

Filter = Convolution | AcrossColumns | WithinPlanes


def fast_model(
    table: SignalTable, trajectory: Trajectory, voxels: Voxels, coils: Complex, noisy: bool = False
) -> Model:
    if voxels.planes > 1:
        # A NUFFT takes 16 images at the price of one, and sparse lines confuse a rough Hessian.
        is_dense = trajectory.is_cartesian and trajectory.kspaces(voxels.shape[0]) > 2
        return VolumeModel(table, trajectory, voxels, coils, noisy, is_dense)
    if trajectory.is_cartesian:
        return CartesianModel(table, trajectory, voxels, coils, noisy, rough=noisy)
    return GriddedModel(table, trajectory, voxels, coils, noisy, table.rank > LEADING)


def filter_of(voxels: Voxels, gains: Real) -> Filter:
    """`gains` are shaped as a model's `spectrum`."""
    if voxels.planes == 1:
        return Convolution.by_gains(voxels, gains)
    return volume_filter(voxels, gains)
