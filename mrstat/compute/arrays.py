"""Array types for annotations. Precision is left open: shapes and units are in the docstrings."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Real: TypeAlias = NDArray[Any]
Complex: TypeAlias = NDArray[Any]
Integer: TypeAlias = NDArray[Any]
Boolean: TypeAlias = NDArray[np.bool_]
