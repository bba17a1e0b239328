"""How far maps are from the truth."""

import numpy as np

from mrstat.data.maps import Maps


def percentage_errors(found: Maps, truth: Maps) -> dict[str, float]:
    """Mean absolute error over all tissue, for each map that both have.

    A blank voxel counts as 100 %. Proton density has a free scale, which is taken out.
    """
    inside = truth.images["pd"] > 0
    errors = {}
    for name, image in found.images.items():
        if name in truth.images and name in ("t1", "t2", "pd", "b1"):
            ratio = np.nan_to_num(image[inside]) / truth.images[name][inside]
            if name == "pd":
                ratio /= np.median(ratio)
            errors[name] = 100 * float(np.abs(ratio - 1).mean())
    return errors
