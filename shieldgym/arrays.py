"""The array types that the package passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
Words = NDArray[np.uint64]


def apart(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that shares no cache line with another array, for one thread to write to."""
    margin = 128 // array.itemsize
    return np.pad(array.ravel(), margin)[margin:-margin].reshape(array.shape)
