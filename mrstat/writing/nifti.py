"""Maps as NIfTI files in a qMRI-BIDS derivative dataset."""

import json
import re
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mrstat.compute.arrays import Real
from mrstat.compute.parallel import threaded_each
from mrstat.data.maps import SHARES, Maps, Quantity, quantities
from mrstat.version import VERSION

_SAME = 1e-5  # m, and for unit vectors
# Name: folder, the end of the file's name, unit, and the factor to that unit.
_FILES = {
    "t1": ("anat", "T1map", "s", 1),
    "t2": ("anat", "T2map", "s", 1),
    "pd": ("anat", "PDmap", "arbitrary", 1),
    "b1": ("fmap", "TB1map", "percent", 100),
    "b0": ("fmap", "fieldmap", "Hz", 1),
    "t1_sd": ("anat", "T1sd", "s", 1),
    "t2_sd": ("anat", "T2sd", "s", 1),
    "ff": ("anat", "FFmap", "percent", 100),
    "t2star": ("anat", "T2starmap", "s", 1),
    "ff_sd": ("anat", "FFsd", "percent", 100),
    "t2star_sd": ("anat", "T2starsd", "s", 1),
    "b0_sd": ("fmap", "B0sd", "Hz", 1),
    "quality": ("anat", "quality", "percent", 100),
    "pool": ("anat", "MPFmap", "percent", 100),
    "gm": ("anat", "label-GM_probseg", "arbitrary", 1),
    "wm": ("anat", "label-WM_probseg", "arbitrary", 1),
    "csf": ("anat", "label-CSF_probseg", "arbitrary", 1),
    "other": ("anat", "label-other_probseg", "arbitrary", 1),
    "water": ("anat", "WATERmap", "percent", 100),
    "mask": ("anat", "desc-brain_mask", "arbitrary", 1),
    "t1w": ("anat", "desc-synthetic_T1w", "arbitrary", 1),
    "t2w": ("anat", "desc-synthetic_T2w", "arbitrary", 1),
    "pdw": ("anat", "desc-synthetic_PDw", "arbitrary", 1),
    "flair": ("anat", "desc-synthetic_FLAIR", "arbitrary", 1),
}
# BIDS has no suffix for these. Its MTVmap is another quantity: the volume that is not water.
_UNNAMED = ("t1_sd", "t2_sd", "quality", "pool", "water", "ff", "ff_sd", "t2star_sd", "b0_sd")
_MEANINGS = {
    "quality": "the weight that each voxel had in the fit of B1, the coils and the semisolid pool. "
    "It is near 100 where the signal model explains the voxel, and near 0 where it does not",
    "pool": "the semisolid pool's share of all protons, in a two-pool model of magnetisation "
    "transfer",
    **dict.fromkeys(SHARES, "from 0 to 1, and 0 outside the brain"),
    "ff": "fat's share of the visible protons",
    "t2star": "that of the water",
    "water": "the proton density over that of pure water, without the coils' shading",
    "mask": "1 in the brain and its fluid, and 0 elsewhere",
}
_REFERENCE = (
    "van der Heide et al., High resolution in-vivo MR-STAT using a matrix-free and parallelized "
    "reconstruction algorithm, NMR in Biomedicine, 2020"
)


def write_bids(root: Path, slices: list[Maps], field: float | None = None) -> None:
    """The subject is always 01, so that nothing of the patient is in a path. `field` is in T."""
    root.mkdir()
    generator = {"Name": "mrstat", "Version": VERSION}
    dataset = {"Name": "MR-STAT maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    _write_json(root / "dataset_description.json", dataset | {"GeneratedBy": [generator]})
    others = sorted({name for maps in slices for name in maps.images} - _FILES.keys())
    unnamed = [_file(name)[1] for name in (*_UNNAMED, *others)]
    (root / ".bidsignore").write_text("".join(f"*_{ending}.*\n" for ending in unnamed))
    repeats = sorted({maps.repeat for maps in slices})
    for repeat in repeats:
        stacks = _stacks([maps for maps in slices if maps.repeat == repeat])
        for number, stack in enumerate(stacks, 1):
            run = f"_run-{repeat + 1}" if len(repeats) > 1 else ""
            _write_stack(
                root, "sub-01" + run + (f"_chunk-{number}" if len(stacks) > 1 else ""), stack, field
            )


def _stacks(slices: list[Maps]) -> list[list[Maps]]:
    """One volume if the slices are alike and evenly spaced, and otherwise one for each."""
    first = slices[0].geometry
    ordered = sorted(slices, key=lambda maps: float(maps.geometry.position @ first.directions[2]))
    steps = np.diff([maps.geometry.position for maps in ordered], axis=0)
    alike = all(
        (maps.geometry.shape, maps.images.keys()) == (first.shape, slices[0].images.keys())
        and np.allclose(maps.geometry.directions, first.directions, atol=_SAME)
        for maps in slices
    )
    even = np.allclose(steps, steps[:1], atol=_SAME) and np.all(steps @ first.directions[2] > _SAME)
    return [ordered] if alike and even else [[maps] for maps in slices]


def _affine(stack: list[Maps]) -> Real:
    """From (read, phase, slice) indices to millimetres in RAS."""
    geometry = stack[0].geometry
    step = geometry.directions[2] * (geometry.thickness or 1e-3)
    if len(stack) > 1:
        step = (stack[-1].geometry.position - geometry.position) / (len(stack) - 1)
    in_plane = geometry.directions[:2].T * geometry.spacing[::-1]
    affine = np.eye(4)
    affine[:3] = np.column_stack([in_plane, step, geometry.corner]) * [[-1e3], [-1e3], [1e3]]
    return affine


def _file(name: str) -> tuple[str, str, str, int]:
    return _FILES.get(name, ("anat", re.sub(r"[^A-Za-z0-9]", "", name) + "map", "arbitrary", 1))


def map_name(ending: str) -> str | None:
    """Of the map whose file's name ends so. None for an image that measures nothing."""
    if ending.startswith("desc-synthetic"):
        return None
    known = {file[1]: name for name, file in _FILES.items()}
    is_own = ending.endswith("map") and not ending.startswith("desc-")
    return known.get(ending) or (ending.removesuffix("map") if is_own else None)


def _write_stack(root: Path, stem: str, stack: list[Maps], field: float | None) -> None:
    def write(name: str, quantity: Quantity) -> None:
        folder, ending, unit, factor = _file(name)
        unit = stack[0].units.get(name) or unit
        path = root / "sub-01" / folder / f"{stem}_{ending}"
        images = [factor * maps.images[name] for maps in stack]
        meaning = f": {_MEANINGS[name]}" if name in _MEANINGS else ""
        _write_image(path, stack, images, quantity.description + meaning, unit, field)
        if name == "b0":  # BIDS wants an image of the anatomy beside a field map
            images = [maps.images.get("pd", np.isfinite(maps.images[name])) for maps in stack]
            path = path.with_name(f"{stem}_magnitude")
            _write_image(path, stack, images, "The anatomy under the B0 map", "arbitrary", field)

    threaded_each(lambda each: write(*each[:2]), quantities(stack[0]))


def _write_image(
    path: Path,
    stack: list[Maps],
    images: list[Any],
    description: str,
    unit: str,
    field: float | None,
) -> None:
    library: Any = nibabel
    volume = np.nan_to_num(np.stack([image.T for image in images], axis=-1))
    is_mask = path.name.endswith("_mask")
    image = library.Nifti1Image(volume.astype(np.uint8 if is_mask else np.float32), None)
    image.set_qform(_affine(stack), "scanner")
    image.set_sform(_affine(stack), "scanner")
    image.header.set_xyzt_units("mm", "sec")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(f"{path}.nii.gz")
    sidecar = {
        "Description": f"{description}. 0 where there is no signal. Research use only.",
        "Units": unit,
        "SkullStripped": False,
        "EstimationAlgorithm": "MR-STAT: inexact Gauss-Newton fit to the raw signal",
        "EstimationReference": _REFERENCE,
    } | ({"MagneticFieldStrength": field} if field else {})
    sidecar |= {"Type": "Brain"} if is_mask else {}
    _write_json(Path(f"{path}.json"), sidecar)


def _write_json(path: Path, content: object) -> None:
    path.write_text(json.dumps(content, indent=1) + "\n")
