"""Reproduces the paper on simulated data, and writes docs/validation.md's tables and figures."""

import argparse
import logging
from pathlib import Path

import nibabel
import numpy as np
from experiments import (
    accuracy,
    convergence,
    dixon,
    living_head,
    memory,
    shorter_scans,
    subjects,
    tissues,
    tubes,
)
from experiments.paper import NAMES, Paper

from mrstat import Maps
from mrstat.data.geometry import Geometry

PARTS = {
    "accuracy": accuracy.run,
    "convergence": convergence.run,
    "tubes": tubes.run,
    "shorter_scans": shorter_scans.run,
    "memory": memory.run,
    "head": living_head.effects,
    "subjects": subjects.run,
    "tissues": tissues.run,
    "dixon": dixon.run,
    "texture": living_head.texture,
}


def own_phantom(paths: list[Path]) -> Maps:
    """The middle slice of each map, padded to a square."""
    images = {}
    for name, path in zip(NAMES, paths, strict=True):
        volume = np.atleast_3d(nibabel.load(path).get_fdata())
        image = volume[..., volume.shape[2] // 2].T
        images[name] = np.pad(
            image,
            [((max(image.shape) - n) // 2, (max(image.shape) - n + 1) // 2) for n in image.shape],
        )
    if np.nanmax(images["t1"]) > 20 or len({image.shape for image in images.values()}) > 1:
        raise SystemExit("Give T1 and T2 in seconds, and all three maps on one grid.")
    return Maps(images, Geometry(images["pd"].shape, (1e-3, 1e-3), 5e-3, np.zeros(3), np.eye(3)))


def main() -> None:
    page = Path(__file__).resolve().parents[1] / "docs/validation.md"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--phantom", nargs=3, type=Path, metavar=("T1", "T2", "PD"), help="NIfTI maps, in seconds"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=page.parent, help="folder for the page"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    logging.getLogger("mrstat").setLevel(logging.ERROR)
    (arguments.output / "images").mkdir(parents=True, exist_ok=True)
    (arguments.output / page.name).write_text(page.read_text())
    paper = Paper(
        own_phantom(arguments.phantom) if arguments.phantom else "brain",
        arguments.output / page.name,
    )
    for part in arguments.only:
        PARTS[part](paper)


if __name__ == "__main__":
    main()
