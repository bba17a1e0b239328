"""A 3D scan as one fit, or in slabs of columns if it is too large for that.

The slabs follow two first looks, each a small volume of its own, which settle what all voxels
share. The centre of k-space tells the motion. A comb of columns then tells B1, the tissue model and
the pool's constants, which the centre's coarse voxels would mislead.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.data.maps import Maps, Signals
from mrstat.data.train import Train
from mrstat.errors import InputError
from mrstat.findings import Finding, Level, verdict_of
from mrstat.fit.terms.motion import RADIUS
from mrstat.fit.terms.volume_motion import TRACES
from mrstat.pipeline.gadget import Gadget, Run
from mrstat.pipeline.volumes.parts import VISIBLE, Job, Parts, shared_run
from mrstat.pipeline.volumes.preview import Begun
from mrstat.solver.problem import typical_magnitude
from mrstat.volume.gathering import Volume
from mrstat.volume.kept import Fitted
from mrstat.volume.transmit import as_field_map, filled_in
from mrstat.volume.whole import Slab, Whole, sequence_of

_FITTING = "Fitting the volume"


def begun_on(early: Volume, gadgets: list[Gadget], run: Run) -> Begun | None:
    """With the trains so far, if they are Cartesian ones of a volume that will be fitted whole."""
    whole, protocol = Whole.of(early), early.protocol
    is_whole = not (early.repeats_lines or whole.goes_in_slabs) and _take_volumes(gadgets)
    if not (is_whole and whole.trajectory.is_cartesian and protocol.plan):
        return None
    whole.check_memory()
    expected = Train(sequence_of(protocol.plan.repeats, early.centre))
    own = shared_run(run, replace(run.options, sequence=None), _FITTING)
    return Begun.on(whole.kspace(), replace(protocol, plan=None, train=expected), gadgets, own)


def _take_volumes(gadgets: list[Gadget]) -> bool:
    return all(getattr(gadget, "takes_volumes", True) for gadget in gadgets)


def whole_maps(whole: Whole, parts: Parts, begun: Begun | None) -> Iterator[Maps]:
    run = parts.run
    if not _take_volumes(parts.gadgets):
        raise InputError(
            "The exact model and fingerprinting take only 3D scans with one settled train for "
            "each partition. Use the default pipeline, with its fast model."
        )
    whole.check_memory()
    whole.check_centre(run.warn)
    if whole.goes_in_slabs:
        maps = _in_slabs(whole, parts)
    else:
        parts.record["fitted"] = "whole"
        fitted = _needed(parts.shared(parts.job(whole.kspace()), _FITTING, begun))
        for finding in fitted.findings:
            run.find(finding)
        _merge(parts, fitted)
        assert fitted.maps
        maps = _of_one_train(fitted.maps, whole)
    yield from _planes(maps, whole, parts)


def _needed(fitted: Fitted) -> Fitted:
    if not fitted.maps:
        raise InputError(fitted.refusal or "The pipeline makes no maps of a 3D scan.")
    return fitted


def _merge(parts: Parts, fitted: Fitted) -> None:
    """One entry stands for all planes."""
    centre, count = parts.volume.centre, parts.volume.partitions.exported
    for entry in fitted.record["slices"]:
        entry.update(planes=count, matrix=list(centre.exported.shape))
    parts.merge(fitted.record)


def _of_one_train(maps: Maps, whole: Whole) -> Maps:
    """With the signals of the last train only."""
    if not maps.signals:
        return maps
    basis = maps.signals.basis[:, -len(whole.volume.centre.samples) :]
    return replace(maps, signals=replace(maps.signals, basis=basis))


def _in_slabs(whole: Whole, parts: Parts) -> Maps:
    run, options = parts.run, parts.options
    run.tell("A first look at the centre of k-space.")
    centre = _needed(parts.shared(parts.job(whole.centre()), "Looking for motion"))
    motion = centre.record["slices"][0].get("motion")
    for finding in centre.findings:
        if finding.code == "volume_motion":
            _shift_back(whole, motion, finding, run)
    run.tell("A first look at a few columns.")
    comb, b1, density = whole.comb(), None, 0.0
    look = _needed(parts.shared(parts.job(comb), "A first look"))
    assert centre.maps and look.maps
    parts.tell_of_look(look)
    if shared := look.shared:
        density = shared.density * comb.voxels.shape[0] / (whole.grid[0] * whole.grid[1])
        parts.options = replace(options, known_pool=shared.pool)
        if options.tissue == "auto":
            parts.options = replace(parts.options, tissue="brain" if shared.has_pool else "plain")
        if shared.b1:
            b1 = filled_in(look.maps.images["b1"].reshape(comb.voxels.grid), whole.grid)
    slabs = whole.slabs(centre.maps.images["pd"])
    span = (0, 0) if b1 is None else (float(b1.min()), float(b1.max()))

    def job(slab: Slab) -> Job:
        kspace = replace(whole.slab(slab), scan_density=density)
        if b1 is None or not (shared and shared.b1):
            return parts.job(kspace)
        own = b1.take(slab.columns, axis=2, mode="wrap")
        return parts.job(kspace, as_field_map(own, kspace.geometry, span, shared.b1.uncertainty))

    results = parts.each(map(job, slabs))
    joined, first = _Joined(whole), _needed(next(results))
    parts.record |= {"fitted": "slabs", "first_look": look.record["slices"][0], "slabs": []}
    for number, slab in enumerate(parts.counted(slabs, "Slab", len(slabs))):
        fitted = next(results) if number else first
        voxels = joined.add(slab, _of_one_train(fitted.maps, whole)) if fitted.maps else 0
        # What was found in a slab that shows nothing says nothing of the maps.
        parts.note(number, voxels, fitted.findings if voxels or fitted.refusal else [])
        fit = fitted.record["slices"][0].get("fit", {})
        figures = {key: value for key, value in fit.items() if np.isscalar(value)}
        parts.record["slabs"].append({"columns": [slab.own.start, slab.own.stop], **figures})
    for worst, numbers in parts.folded():
        if worst.code != "no_signal" and (not numbers or parts.is_filled(numbers[0])):
            run.find(worst)
    if motion:
        first.record["slices"][0]["motion"] = motion
    _merge(parts, first)
    return joined.maps


def _shift_back(whole: Whole, motion: dict[str, list[float]], found: Finding, run: Run) -> None:
    """A rotation would mix the slabs, so it stays in the samples."""
    traces = np.array([motion[name] for name in TRACES])
    whole.shift_back(np.array(motion["time_s"]), traces[:3] / 1e3)
    blur = RADIUS * float(np.sqrt(np.var(np.radians(traces[3:]), axis=1).sum()))
    level: Level = "bad" if blur > min(whole.volume.centre.geometry.spacing) else "doubtful"
    run.find(Finding("rotation_left", level, {**found.figures, "blur_mm": 1e3 * blur}))


class _Joined:
    """The slabs' maps side by side. The first slab tells which there are, and how bright."""

    def __init__(self, whole: Whole) -> None:
        self._whole, self._first = whole, list[Maps]()
        self._shape = whole.grid[0] * whole.volume.centre.exported.shape[0], whole.grid[2]
        self._images: dict[str, Real] = {}

    def add(self, slab: Slab, maps: Maps) -> int:
        """Returns how many voxels it shows."""
        if not self._first:
            self._first.append(maps)
            for name in maps.images:
                self._images[name] = np.full(self._shape, 0 if name == "pd" else np.nan, np.float32)
            rank = len(maps.signals.basis) if maps.signals else 0
            self._coefficients = np.zeros((*self._shape, rank), np.float16)
        (first,) = self._first
        shown = maps.images["pd"][:, slab.within] >= VISIBLE * typical_magnitude(first.images["pd"])
        for name in self._images.keys() & maps.images.keys():
            own = maps.images[name][:, slab.within] * (slab.density if name == "pd" else 1)
            np.copyto(self._images[name][:, slab.own], own, where=shown)
        if first.signals and maps.signals:
            new, old = (
                np.hstack([s.basis.real, s.basis.imag]).T for s in (first.signals, maps.signals)
            )
            change = np.linalg.lstsq(new, old)[0].T.astype(np.float32)
            own = maps.signals.coefficients[:, slab.within] @ change
            self._coefficients[:, slab.own] = own * shown[..., None]
        return int(shown.sum())

    @property
    def maps(self) -> Maps:
        (first,), exported = self._first, self._whole.volume.centre.exported
        tall = replace(exported, shape=(self._shape[0], exported.shape[1]))
        images = {name: tall.crop(image) for name, image in self._images.items()}
        signals = first.signals and Signals(first.signals.basis, tall.crop(self._coefficients))
        return replace(first, images=images, signals=signals)


def _planes(maps: Maps, whole: Whole, parts: Parts) -> Iterator[Maps]:
    """Those that are exported, of tall `maps`."""
    partitions, centre, run = whole.volume.partitions, whole.volume.centre, parts.run
    first, rows = partitions.count // 2 - partitions.exported // 2, centre.exported.shape[0]
    is_even: Boolean = whole.evenly_excited[first:][: partitions.exported]
    if not is_even.all():
        blank = tuple(np.flatnonzero(~is_even).tolist())
        run.find(Finding("slab_edge", "note", {}, blank, are_planes=True))
    for number in range(partitions.exported):
        own = np.s_[(first + number) * rows : (first + number + 1) * rows]
        images = {
            name: image[own] if is_even[number] or name == "pd" else np.nan * image[own]
            for name, image in maps.images.items()
        }
        yield replace(
            maps,
            images=images,
            geometry=centre.exported.plane(number - partitions.exported // 2),
            slice=number,
            repeat=centre.repeat,
            signals=maps.signals and Signals(maps.signals.basis, maps.signals.coefficients[own]),
            planes=partitions.exported,
            verdict=verdict_of(run.findings, number),
        )
