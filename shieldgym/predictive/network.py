"""A small network of ReLU layers with its gradients and Adam. The library never loads torch."""

import itertools
from collections.abc import Sequence

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.layers import Layer

_DECAYS, _MOST_NORM = (0.9, 0.999), 1.0


class Network:
    """It takes a row for each input. ``extra`` more parameters are learned along with it."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator, extra: int = 0) -> None:
        self._shapes = [(after, before) for before, after in itertools.pairwise(sizes)]
        self._numbers = np.zeros(sum(rows * (width + 1) for rows, width in self._shapes) + extra)
        self._slopes, self._mean, self._square = np.zeros((3, len(self._numbers)))
        self.layers, self.extra = self._views(self._numbers)
        self._layer_slopes, self.extra_slopes = self._views(self._slopes)
        for gains, _ in self.layers:
            gains[:] = rng.normal(size=gains.shape) * np.sqrt(2 / gains.shape[1])
        self.layers[-1].gains[:] *= 0.01
        self._inputs: list[Floats] = []
        self._updates = 0

    def __call__(self, inputs: Floats) -> Floats:
        self._inputs = [inputs]
        for gains, offset in self.layers[:-1]:
            self._inputs.append(np.maximum(self._inputs[-1] @ gains.T + offset, 0.0))
        return np.asarray(self._inputs[-1] @ self.layers[-1].gains.T + self.layers[-1].offset)

    def slopes_of(self, by_output: Floats) -> Floats:
        """A loss's gradient, from that by each output of the last call. `extra_slopes` end it."""
        for index in reversed(range(len(self.layers))):
            own, inputs = self._layer_slopes[index], self._inputs[index]
            own.gains[:], own.offset[:] = by_output.T @ inputs, by_output.sum(axis=0)
            if index:
                by_output = by_output @ self.layers[index].gains * (inputs > 0)
        return self._slopes

    def descend(self, by_output: Floats, rate: float) -> None:
        """One step of Adam, with the gradient's norm clipped."""
        slopes = self.slopes_of(by_output)
        slopes = slopes / max(float(np.linalg.norm(slopes)) / _MOST_NORM, 1.0)
        self._updates += 1
        self._mean += (1 - _DECAYS[0]) * (slopes - self._mean)
        self._square += (1 - _DECAYS[1]) * (slopes**2 - self._square)
        first, second = (1 - decay**self._updates for decay in _DECAYS)
        self._numbers -= rate * self._mean / first / (np.sqrt(self._square / second) + 1e-8)

    def _views(self, numbers: Floats) -> tuple[list[Layer], Floats]:
        layers = []
        for rows, width in self._shapes:
            gains, offset, numbers = np.split(numbers, [rows * width, rows * (width + 1)])
            layers.append(Layer(gains.reshape(rows, width), offset))
        return layers, numbers
