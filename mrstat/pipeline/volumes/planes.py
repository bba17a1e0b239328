"""A 3D scan plane by plane, where its trains allow that.

A few planes go first, to fit B1 and to tell whether there is a semisolid pool. One smooth field
through theirs then serves every plane, as a measured map would, and so does one tissue model,
with one set of constants for its pool.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from mrstat.data.maps import Maps
from mrstat.errors import InputError
from mrstat.findings import verdict_of
from mrstat.physics.semisolid import KnownPool
from mrstat.pipeline.volumes.parts import VISIBLE, Job, Parts
from mrstat.solver.problem import typical_magnitude
from mrstat.volume.kept import Fitted
from mrstat.volume.planes import Planes
from mrstat.volume.transmit import VolumeField, chosen_planes


class PlaneByPlane:
    def __init__(self, planes: Planes, parts: Parts) -> None:
        self._planes, self._parts, self._run = planes, parts, parts.run
        self._field: VolumeField | None = None
        parts.record |= {"fitted": "planes", **planes.record}

    def maps(self) -> Iterator[Maps]:
        planes, parts, run = self._planes, self._parts, self._run
        if not planes.signal.any():
            raise InputError("No plane of the 3D scan has signal. Check the train and the slab.")
        if run.options.b1 == "fit" or run.options.tissue != "plain":
            self._look_ahead()
        # The brightest goes first: it tells which maps there are, and how bright tissue is.
        filled, brightest = np.flatnonzero(planes.signal).tolist(), int(planes.signal.argmax())
        filled.remove(brightest)
        jobs = map(self._job, [brightest, *filled])
        results = parts.each(jobs)
        if not (first := next(results)).maps:
            raise InputError(first.refusal or "The pipeline makes no maps of a 3D scan's planes.")
        parts.record["empty_planes"] = np.flatnonzero(planes.signal == 0).tolist()
        for number in parts.counted(range(len(planes)), "Plane", len(planes)):
            fitted = first if number == brightest else next(results) if number in filled else None
            yield self._as_maps(number, fitted, first.maps)
        for worst, numbers in parts.folded():
            run.find(replace(worst, slices=tuple(numbers), are_planes=bool(numbers)))

    def _look_ahead(self) -> None:
        """Settles the tissue model and B1, as far as the pipeline fits those."""
        planes, options = self._planes, self._parts.options
        numbers = chosen_planes(planes.signal, planes.volume.partitions.spacing)
        numbers = numbers if options.b1 == "fit" else [int(planes.signal.argmax())]
        self._run.tell(f"A first look at {len(numbers)} of the planes.")
        results = self._parts.each(self._job(number, whole=True) for number in numbers)
        pairs = zip(numbers, results, strict=True)
        found = [
            (n, each, each.maps, each.shared) for n, each in pairs if each.maps and each.shared
        ]
        if not found:
            return
        has_pool = sum(planes.signal[n] * (2 * shared.has_pool - 1) for n, *_, shared in found) >= 0
        if options.tissue == "auto":
            self._parts.options = replace(options, tissue="brain" if has_pool else "plain")
        found = [each for each in found if each[-1].has_pool == has_pool]
        if pools := [shared.pool for *_, shared in found if shared.pool]:
            self._parts.options = replace(self._parts.options, known_pool=KnownPool.mean(pools))
        self._parts.tell_of_look(max(found, key=lambda each: planes.signal[each[0]])[1])
        fitted = []
        for number, _, maps, shared in found:
            if shared.b1:
                fitted.append((replace(maps, slice=number), shared.b1.uncertainty))
                self._parts.record.setdefault("b1_planes", []).append(
                    {"slice": number, **asdict(shared.b1)}
                )
        tesla = planes.volume.centre.sequence.tesla
        self._field = VolumeField.through(fitted, len(planes), tesla) if fitted else None

    def _job(self, number: int, whole: bool = False) -> Job:
        """`whole` asks for maps of all that is encoded."""
        kspace = self._planes.kspace(number)
        if whole:
            return self._parts.job(replace(kspace, exported=kspace.geometry))
        return self._parts.job(
            kspace, self._field.of_plane(number, kspace.geometry) if self._field else None
        )

    def _as_maps(self, number: int, fitted: Fitted | None, model: Maps) -> Maps:
        """With the images that the `model` has, and no others."""
        geometry, own = self._planes.geometry(number)[1], fitted.maps if fitted else None
        found, hidden = own.images if own else {}, np.zeros(geometry.shape, bool)
        if "pd" in found and "pd" in model.images:
            hidden = found["pd"] < VISIBLE * typical_magnitude(model.images["pd"])
        images = {
            name: np.where(hidden, empty, found.get(name, empty))
            for name in model.images
            for empty in [0.0 if name == "pd" else np.nan]
        }
        # What was found in a plane that shows nothing says nothing of the maps.
        findings = fitted.findings if fitted and not (own and hidden.all()) else []
        if fitted:
            self._parts.note(number, int(np.sum(~hidden)) if own else 0, findings)
            self._parts.merge(fitted.record)
        return replace(
            model,
            images=images,
            geometry=geometry,
            slice=number,
            repeat=self._planes.volume.centre.repeat,
            signals=own.signals if own else None,
            planes=len(self._planes),
            verdict=verdict_of([*self._run.findings, *findings], number),
        )
