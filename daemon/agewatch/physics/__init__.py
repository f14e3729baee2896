"""The equations, as pure functions of numbers and arrays. They need only NumPy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["HOURS_A_YEAR", "ArrayLike", "Floats"]

Floats = NDArray[np.float64]

HOURS_A_YEAR = 8760.0
