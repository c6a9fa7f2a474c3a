"""Affine layers, as numpy applies them and as the kernel reads them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Floats


class Layer(NamedTuple):
    """Its result is ``gains @ input + offset``."""

    gains: Floats
    offset: Floats


def apply(layers: Sequence[Layer], inputs: Floats) -> Floats:
    """To one input, with a ReLU between each two layers."""
    for gains, offset in layers[:-1]:
        inputs = np.maximum(gains.dot(inputs) + offset, 0.0)
    return np.asarray(layers[-1].gains.dot(inputs) + layers[-1].offset)


class Packed:
    """A count of steps, a level, the number of layers, and each one's sizes, offset and gains."""

    def __init__(self, steps: int | None, layers: Sequence[Layer], level: float = 1.0) -> None:
        self._given = steps, layers, level
        self.widest = max(len(layer.offset) for layer in layers)
        parts: list[Any] = [[math.inf if steps is None else steps, level, len(layers)]]
        for gains, offset in layers:
            parts += gains.shape[::-1], offset, gains.T.ravel()
        self._numbers = np.concatenate(parts, dtype=np.float64)
        self.address: int = self._numbers.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, self._given
