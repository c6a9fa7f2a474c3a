"""A lattice over a model's state, and a table of action scores that is interpolated on it."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.agents.networks import reading
from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import read_bytes
from shieldgym.spec.variables import Variable

_MOST_EXACT_VALUES = 64
_LEAST_POINTS_PER_AXIS = 5


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced points on each axis, ends included. An exact axis has every whole value."""

    low: Floats
    high: Floats
    shape: Ints
    exact: Any

    @classmethod
    def over(cls, variables: Sequence[Variable], points: int) -> "Lattice":
        """At most ``points`` points, over the variables' usual ranges."""
        low, high = np.array([(v.low, v.high) for v in variables], dtype=np.float64).T
        if not (low <= high).all():
            raise ShieldGymError(
                "Dynamic programming needs a range for each variable. Declare them with "
                "Variable.real, .integer or .location, or use dqn or ppo."
            )
        values = np.where([v.discrete for v in variables], high - low + 1, np.inf)
        exact = values <= (points if values.prod() <= points else _MOST_EXACT_VALUES)
        others = max(int((~exact).sum()), 1)
        each = math.floor((points / values[exact].prod()) ** (1 / others))
        if each < (1 if exact.all() else _LEAST_POINTS_PER_AXIS):
            raise ShieldGymError(
                f"{points:,} points are too few for dynamic programming over {len(variables)} "
                "variables. Raise them (--set points=N), or use dqn or ppo."
            )
        exact |= values <= each
        return cls(low, high, np.where(exact, values, each).astype(np.int64), exact)

    def points(self) -> Floats:
        """``(n, k)``, in the order of flat indices."""
        axes = map(np.linspace, self.low, self.high, self.shape)
        return np.stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")], axis=1)

    def corners(self, states: Floats) -> tuple[Ints, Floats]:
        """For ``(N, k)`` states, the ``(corners, N)`` points around each, and their weights."""
        indices, weights = np.zeros((1, len(states)), np.int64), np.ones((1, len(states)))
        for axis, size in enumerate(self.shape.tolist()):
            scale = (size - 1) / (self.high[axis] - self.low[axis] or 1.0)
            place = np.clip(np.nan_to_num((states[:, axis] - self.low[axis]) * scale), 0, size - 1)
            if self.exact[axis]:
                indices = indices * size + np.rint(place).astype(np.int64)
                continue
            below = np.minimum(place.astype(np.int64), size - 2)
            indices, share = indices * size + below, place - below
            indices = np.vstack([indices, indices + 1])
            weights = np.vstack([weights * (1 - share), weights * share])
        return indices, weights


@dataclass(frozen=True)
class Table:
    """``scores[layer, point, action]``, and the layer that serves each step of an episode."""

    lattice: Lattice
    scores: Any
    layers: Ints

    def __call__(self, observations: Any, states: Floats, step: int, rows: Ints) -> Any:
        indices, weights = self.lattice.corners(states.take(rows, axis=0))
        layer = self.scores[self.layers[min(step, len(self.layers) - 1)]]
        return np.einsum("cn,cna->na", weights, layer.take(indices, axis=0).astype(np.float64))

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez_compressed(file, scores=self.scores, layers=self.layers, **vars(self.lattice))
        return file.getvalue()

    @classmethod
    def read(cls, path: Path, n_variables: int, n_actions: int) -> "Table":
        with reading(path), np.load(io.BytesIO(read_bytes(path)), allow_pickle=False) as arrays:
            axes = [arrays[name].reshape(n_variables) for name in ("low", "high", "shape", "exact")]
            lattice, scores = Lattice(*axes), arrays["scores"]
            scores = scores.reshape(len(scores), lattice.shape.prod(), n_actions)
            return cls(lattice, scores, np.arange(len(scores))[arrays["layers"]])
