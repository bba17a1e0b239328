"""A fit's voxels as images."""

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.data.maps import Maps, Signals
from mrstat.data.messages import KSpace
from mrstat.encoding.mixture import table_rows
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import PARAMETERS, Parameter
from mrstat.solver.problem import Iterate, typical_magnitude
from mrstat.start.coils import normalised

_OVER_NOISE = 4  # times an image's noise, of which a blur leaves less than a third
_RINGING = 0.05, 0.25  # of the typical amplitude, and of that nearby: the most that edges spread
_SIGNAL_RANK = 12  # what it leaves of a signal is less than the width of a drawn line


def visible_voxels(point: Iterate, noise: float, amplitude: Complex | None = None) -> Boolean:
    """(voxel,) those with a signal of their own, and not just noise or the ringing of an edge.

    Their `amplitude` (voxel,) is by default the point's.
    """
    voxels = point.problem.model.voxels
    if amplitude is None:
        amplitude = point.density * np.sqrt(point.jacobian.overlaps()[:, 0])
    image, size = point.team.total(voxels.image(amplitude.astype(np.complex64))), np.abs(amplitude)
    typical = typical_magnitude(size, point.team)
    nearby = voxels.pick(voxels.blurred(np.abs(image), 2))
    # Ringing and noise change their sign from one voxel to the next, so they cancel in a blur.
    steady = voxels.pick(np.abs(voxels.blurred(image, 1)))
    ringing = _RINGING[0] * typical + _RINGING[1] * nearby
    is_own = (size > typical / 2) | (np.minimum(size, 2 * steady) > ringing)
    # Without a noise scan, one virtual coil may have far more noise than the others.
    some = np.abs(point.residual[:: -(-len(point.residual) // 32)])
    noise = max(noise, np.median(some, axis=(0, 2)).max()) / np.sqrt(point.residual.shape[2])
    return np.asarray(is_own & (np.minimum(size, steady) > _OVER_NOISE * noise))


def as_maps(
    kspace: KSpace,
    point: Iterate,
    visible: Boolean,
    scale: float,
    deviations: dict[Parameter, Real],
    shown: frozenset[Parameter],
    further: dict[str, Real],
    own: dict[str, Real],
) -> Maps:
    """`scale` takes the density to the data's units. `deviations` are relative.

    The `further` maps (voxel,) are shown if any parameter is. A term's `own` always are.
    """
    model = point.problem.model

    def image(values: Real) -> Real:
        return model.voxels.whole.image(point.team.joined(values))

    values: dict[str, Real] = {
        name: point.tissue.values(name) for name in PARAMETERS if name in shown
    }
    if values:
        values |= further
    if "pool" in values:
        values["pool"] = np.maximum(point.tissue.pool_fraction, 0)
    values |= {f"{name}_sd": relative * values[name] for name, relative in deviations.items()}
    blank = ~image(visible)
    images = {name: np.where(blank, np.nan, image(v)) for name, v in values.items()}
    outside = ~image(np.ones(visible.size, bool))
    images |= {name: np.where(outside, np.nan, image(v)) for name, v in own.items()}
    # As the physical coils see it, so that whitening and compression leave no shading of their own.
    gram = (kspace.unmixing.conj().mT @ kspace.unmixing)[model.voxels.column % len(kspace.unmixing)]
    coils = normalised(model.sensitivities[:, : gram.shape[2]])  # of the first echo
    gain = np.sqrt(np.vecdot(coils, np.matvec(gram, coils)).real)
    density = np.nan_to_num(own["pd"]) if "pd" in own else visible * np.abs(point.density)
    images["pd"] = image(density * gain * scale)
    order = [
        name
        for name in ("t1", "t2", "pd", "b1", "b0", "pool", "t1_sd", "t2_sd", *further, *own)
        if name in images
    ]
    cropped: dict[str, Real] = {name: kspace.cropped(images[name]) for name in order}
    return Maps(cropped, kspace.exported, kspace.slice, kspace.repeat)


def as_signals(kspace: KSpace, point: Iterate, visible: Boolean, table: SignalTable) -> Signals:
    """The table's coefficients, on the few principal components that this slice's voxels need."""
    found = table_rows(table, point.tissue)[:, 0, : table.rank]
    found = point.team.joined(found * visible[:, None])
    axes = np.linalg.eigh(found.T @ found)[1][:, ::-1][:, :_SIGNAL_RANK]
    image = point.problem.model.voxels.whole.image((found @ axes).astype(np.float16))
    return Signals((table.basis @ axes).T, kspace.cropped(image))
