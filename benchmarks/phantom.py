"""The NIST system phantom's spheres in mrstat's maps, beside reference values.

Takes a folder of scans with their Pulseq files, and a .npz file with `labels` (the spheres from 1
up, on the map's grid in any mirror image) and `t1` or `t2` (s, one for each sphere).
"""

import argparse
from pathlib import Path

import numpy as np

import mrstat
from mrstat.compute.arrays import Real


def medians(image: Real, labels: Real, reference: Real) -> Real:
    """(sphere,) in the mirror image that suits the labels best."""
    mirrors = [np.flip(each, axes) for each in (image, image.T) for axes in ((), 0, 1, (0, 1))]
    spheres = [labels == number for number in range(1, reference.size + 1)]
    found = np.array([[np.median(mirror[own]) for own in spheres] for mirror in mirrors])
    return np.asarray(found[np.median(np.abs(found / reference - 1), axis=1).argmin()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("reference", type=Path)
    arguments = parser.parse_args()
    scans = sorted(path for path in arguments.folder.iterdir() if path.suffix in (".h5", ".dat"))
    images = mrstat.reconstruct([*scans], sequence=arguments.folder).maps[0].images
    known = np.load(arguments.reference)
    for name in sorted({"t1", "t2"} & set(known) & set(images)):
        found = medians(np.nan_to_num(images[name]), known["labels"], known[name])
        print(f"| Sphere | {name.upper()} reference, ms | mrstat, ms | Difference, % |")
        for number, (value, true) in enumerate(zip(found, known[name], strict=True), 1):
            difference = 100 * (value / true - 1)
            print(f"| {number} | {true * 1e3:.1f} | {value * 1e3:.1f} | {difference:+.1f} |")


if __name__ == "__main__":
    main()
