"""Several scans of the same slices as one. Each starts from equilibrium, with its own sequence."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mrstat.data import limits
from mrstat.data.header import Header
from mrstat.data.messages import KSpace, Protocol
from mrstat.data.train import Train
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError
from mrstat.physics.sequence import MAX_PULSES, Sequence
from mrstat.pipeline.gadget import Run
from mrstat.pipeline.preview import Preview
from mrstat.pipeline.summary import slice_record
from mrstat.volume.gathering import Volume

_SAME_PLACE = 0.1  # of a voxel, anywhere in the slice: scans are not registered to each other
_SAME_THICKNESS = 0.1  # relative, since it is worked out from each file's own pulses
_IDENTITY = {
    "patient": "subjectInformation/patientID",
    "coils": "acquisitionSystemInformation/coilLabel/coilName",
    "scanner": "acquisitionSystemInformation/systemModel",
    "table position": "measurementInformation/relativeTablePosition/z",
}


def joined_scans(scans: Iterable[tuple[str, Iterator[object]]], run: Run) -> Iterator[object]:
    """One `Protocol` and a `KSpace` for each slice, from every scan's name and messages."""
    protocols: dict[str, Protocol] = {}
    slices: dict[str, list[KSpace]] = {}
    for name, messages in scans:
        slices[name] = []
        try:
            for message in messages:
                if isinstance(message, Protocol):
                    protocols[name] = message
                elif isinstance(message, KSpace):
                    if message.backwards[1:]:
                        raise InputError("Scans with several echoes cannot be fitted together.")
                    slices[name].append(message)
                elif isinstance(message, Volume):
                    raise InputError("3D scans cannot be fitted together. Give each alone.")
                elif not isinstance(message, Preview):
                    yield message
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        slices[name].sort(key=lambda kspace: (kspace.repeat, kspace.slice))
        first = next(iter(slices))
        headers = protocols[first].header, protocols[name].header
        if difference := _difference(*headers, slices[first], slices[name]):
            raise InputError(
                f"{first} and {name} do not belong together: they differ in {difference}. Give "
                "scans of the same slices, with the same coils and matrix."
            )
    joined = [_joined(list(parts)) for parts in zip(*slices.values(), strict=True)]
    yield replace(protocols[first], train=Train(joined[0].sequence), plan=None)
    for kspace in joined:
        slice_record(run, kspace)
        yield kspace


def _difference(header: Header, other: Header, mine: list[KSpace], theirs: list[KSpace]) -> str:
    """In words, or "" if there is none."""
    if len(mine) != len(theirs):
        return f"their number of slices ({len(mine)} and {len(theirs)})"
    for pair in zip(mine, theirs, strict=True):
        one, two = (kspace.geometry for kspace in pair)
        traits = {
            "their number of coils": [f"{each.unmixing.shape[1]}" for each in pair],
            "their matrix": ["{1} x {0}".format(*each.geometry.shape) for each in pair],
            "their trajectory": ["Cartesian" if k.trajectory.is_lines else "other" for k in pair],
            "the samples of a readout": [f"{each.samples.shape[2]}" for each in pair],
        }
        for what, (left, right) in traits.items():
            if left != right:
                return f"{what} ({left} and {right})"
        sizes = [np.multiply(each.shape, each.spacing)[::-1] * 1e3 for each in (one, two)]
        close = _SAME_PLACE * min(one.spacing) * 1e3  # mm
        if np.abs(sizes[0] - sizes[1]).max() / 2 > close:
            return "their field of view ({:.1f} x {:.1f} and {:.1f} x {:.1f} mm)".format(
                *np.ravel(sizes)
            )
        if (distance := np.linalg.norm(one.position - two.position) * 1e3) > close:
            return f"their position, by {distance:.1f} mm"
        if (turn := np.abs(one.directions - two.directions).max()) * sizes[0].max() / 2 > close:
            return f"their orientation, by about {np.degrees(np.arcsin(min(turn, 1))):.1f} degrees"
        if not np.isclose(one.thickness, two.thickness, _SAME_THICKNESS):
            return f"their slice thickness ({one.thickness * 1e3:g} and {two.thickness * 1e3:g} mm)"
        if pair[0].trajectory.is_lines and np.any(pair[0].trajectory.kx != pair[1].trajectory.kx):
            return "the position of the echo in a readout"
    # The values stay out of the message: they may identify the patient.
    told = {what: (header.texts(path), other.texts(path)) for what, path in _IDENTITY.items()}
    return next((f"the {what}" for what, (a, b) in told.items() if a and b and a != b), "")


def _joined(parts: list[KSpace]) -> KSpace:
    """In the whitened coils of the first that has a noise scan."""
    pulses, size = sum(len(part.sequence) for part in parts), sum(p.samples.nbytes for p in parts)
    if pulses > MAX_PULSES or size > limits.SLICE_BYTES:
        raise InputError(
            f"Together, a slice has more than {MAX_PULSES} pulses or "
            f"{limits.SLICE_BYTES // 2**30} GiB of samples. Give fewer scans."
        )
    model = next((part for part in parts if part.noise), parts[0])
    mixing = np.linalg.pinv(model.unmixing[0])
    samples = [(mixing @ part.unmixing[0]).astype(np.complex64) @ part.samples for part in parts]
    noises = [part.noise**2 for part in parts if part.noise]
    axes = []
    for name in ("kx", "ky", "time"):
        own = [getattr(part.trajectory, name) for part in parts]
        if any(len(each) > 1 or not np.array_equal(each, own[0]) for each in own):
            shapes = [(len(part.samples), own[0].shape[1]) for part in parts]
            own = [np.concatenate(list(map(np.broadcast_to, own, shapes)))]
        axes.append(own[0])
    return replace(
        model,
        samples=np.concatenate(samples),
        trajectory=Trajectory(*axes),
        sequence=Sequence.joined([part.sequence for part in parts]),
        noise=float(np.sqrt(np.mean(noises))) if noises else None,
    )
