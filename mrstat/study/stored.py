"""The maps of a finished result, read back from its NIfTI files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.data.maps import SHARES
from mrstat.errors import InputError
from mrstat.reading.fields.stored_map import read_nifti
from mrstat.writing.nifti import map_name
from mrstat.writing.ownership import LISTING, own_files, read_record

MAPS = "nifti/sub-01"
STORED_NAME = re.compile(r"sub-01(?:_run-(\d+))?(?:_chunk-(\d+))?_(.+)\.nii\.gz")
_FIRST = ("t1", "t2", "pd", "b1")
_TIMES = ("t1", "t2", "t1_sd", "t2_sd", "t2star", "t2star_sd")


@dataclass(frozen=True, eq=False)
class Volume:
    """Evenly spaced slices, or one slice."""

    maps: dict[str, Real]
    """Each (i, j, k), with NaN where there is no value. Relaxation times are in ms."""
    units: dict[str, str]
    """Empty for arbitrary units."""
    affine: Real
    """(4, 4) from indices to metres in patient axes."""
    tissue: Boolean
    """(i, j, k) where the fit has a result."""
    shares: dict[str, Real]
    """Each (i, j, k) from 0 to 1: the tissues' and the brain mask. Empty unless it is a brain."""
    voxel_ml: float
    """Without the gap to the next slice. NaN if the scan gives no thickness."""

    def positions(self, k: int, frame: Real | None = None) -> Real:
        """(i, j, 3) of slice `k`, in m. `frame` is (4, 4) from there to other coordinates."""
        affine = self.affine if frame is None else frame @ self.affine
        indices = np.moveaxis(np.indices(self.tissue.shape[:2]), 0, -1)
        return np.asarray(indices @ affine[:3, :2].T + k * affine[:3, 2] + affine[:3, 3])


def stored_images(folder: Path) -> list[Path]:
    found = set(folder.glob(f"{MAPS}/*/*.nii.gz"))
    if (folder / LISTING).is_file():  # others are the user's, or an earlier run's
        found &= {folder / path for path in own_files(folder)}
    return sorted(found)


def read_result(folder: Path) -> dict[int, list[Volume]]:
    """By the repeat of the scan, from 1."""
    files: dict[tuple[int, int], dict[str, Path]] = {}
    for path in stored_images(folder):
        if (parts := STORED_NAME.fullmatch(path.name)) and (name := map_name(parts[3])):
            files.setdefault((int(parts[1] or 1), int(parts[2] or 1)), {})[name] = path
    if not files:
        raise InputError(f"{folder / 'nifti'} holds none of mrstat's maps. Reconstruct it again.")
    repeats: dict[int, list[Volume]] = {}
    thicknesses = {each.get("thickness_mm") for each in read_record(folder).get("slices", [])}
    thickness = thicknesses.pop() if len(thicknesses) == 1 else None
    for (repeat, _), paths in sorted(files.items()):
        repeats.setdefault(repeat, []).append(_volume(paths, thickness))
    return repeats


def _volume(paths: dict[str, Path], thickness: float | None) -> Volume:
    """`thickness` is in mm. None takes the affine's step, which includes a gap."""
    maps, units, grids = {}, {}, []
    for name in sorted(paths, key=lambda name: (*_FIRST, name).index(name)):
        (stack,), labels = read_nifti(paths[name])
        maps[name] = stack.values[0].astype(np.float32) * (1000 if name in _TIMES else 1)
        units[name] = "ms" if name in _TIMES else labels.unit.replace("arbitrary", "")
        grids.append((maps[name].shape, stack.affine))
        if grids[-1][0] != grids[0][0] or not np.allclose(stack.affine, grids[0][1], atol=1e-6):
            raise InputError(
                f"{paths[name]} is not on the grid of the maps beside it. Move it, or reconstruct "
                "the scan again."
            )
    shares = {name: maps.pop(name) for name in (*SHARES, "mask") if name in maps}
    # The files hold 0 for no value, which in some maps is also a value.
    deciding = [name for name in ("t1", "t2") if name in maps] or list(maps)[:1]
    deciding = ["pd"] if "ff" in maps else deciding  # fat has no T1 and T2 of water
    tissue = np.all([maps[name] != 0 for name in deciding], axis=0)
    for name, values in maps.items():
        values[~tissue | ((values == 0) & (name in (*_TIMES, "b1", "water")))] = np.nan
    affine = grids[0][1]
    area = np.cross(*affine[:3, :2].T)
    size = area @ affine[:3, 2] if thickness is None else np.linalg.norm(area) * thickness / 1e3
    units = {name: units[name] for name in maps}
    return Volume(maps, units, affine, tissue, shares, abs(1e6 * float(size)) or np.nan)
