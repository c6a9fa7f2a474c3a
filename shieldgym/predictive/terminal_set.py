"""Where a plan may stop, since from there the first backup keeps the rule for good."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.layers import Layer, Packed
from shieldgym.predictive.linear_model import Scaling

_PULL, _MOST_STATES = 0.8, 10_000
_OUTSIDE = 2.0
"""The level of a state that has been cut off."""
_FURTHEST = 1e4
"""In spreads. Runs that drift further would make the shape singular."""
_LEAST_SPREAD = 0.02
"""Of a variable's usual one. It keeps the set from being flat where the runs did not vary."""


@dataclass(frozen=True, eq=False)
class TerminalSet:
    """An ellipsoid: the states whose `level` is at most 1.

    A plan has reached it once the first backup has kept it inside for ``dwell`` steps in a row.
    """

    centre: Floats
    shape: Floats
    """It takes a state's offset from the centre to a vector whose squared length is the level."""
    dwell: int
    monitor_states: tuple[int, ...] = (0,)
    """Those of the rule's monitor in which the set holds."""

    @classmethod
    def around(cls, runs: Sequence[Floats], scaling: Scaling, dwell: int) -> "TerminalSet":
        """With the shape of some runs' spread about where they end.

        For a linear system under random pushes, no run leaves an ellipsoid of that shape.
        """
        centre = np.mean([run[-max(len(run) // 4, 1) :].mean(axis=0) for run in runs], axis=0)
        offsets = scaling(np.concatenate(runs)) - scaling(centre)
        offsets = np.nan_to_num(offsets).clip(-_FURTHEST, _FURTHEST)
        spread = offsets.T @ offsets / len(offsets) + _LEAST_SPREAD**2 * np.eye(offsets.shape[1])
        whitening = np.linalg.inv(np.linalg.cholesky(spread))
        shape = np.zeros((len(whitening), len(centre)))
        shape[:, scaling.used] = whitening / scaling.spread[scaling.used]
        return cls(centre, shape, dwell)

    def sharpened(self, good: Sequence[Floats], bad: Sequence[Floats]) -> "TerminalSet":
        """Narrower where the ``bad`` runs pass close by, and wider where none does.

        It lowers the share of the ``good`` runs' states that lie beyond half the level of the
        nearest bad state. A pull towards the present shape keeps it from fitting just these runs.
        """
        from scipy.optimize import minimize
        from scipy.special import expit

        inner, outer = (self._thinned(runs) for runs in (good, bad))
        size = len(self.shape)

        def loss(parameters: Floats) -> tuple[float, Floats]:
            change, move = parameters[:-size].reshape(size, size), parameters[-size:]
            matrix, offsets = np.eye(size) + change, np.concatenate([inner, outer]) - move
            images = offsets @ matrix.T
            levels = np.square(images).sum(axis=1) + 1e-9
            nearness = levels[len(inner) :] ** -4
            beyond = expit(2 * np.log(2 * levels[: len(inner)] * nearness.sum() ** 0.25))
            slopes = 2 * beyond * (1 - beyond) / len(inner)
            slopes = np.concatenate([slopes, -slopes.sum() * nearness / nearness.sum()])
            pulls = 2 * images * (slopes / levels)[:, None]
            pull = _PULL * (np.square(change).sum() / size + move @ move)
            by_change = pulls.T @ offsets + 2 * _PULL * change / size
            by_move = 2 * _PULL * move - pulls.sum(axis=0) @ matrix
            return beyond.mean() + pull, np.concatenate([by_change.ravel(), by_move])

        start = np.zeros(size * size + size)
        best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x
        shape = (np.eye(size) + best[:-size].reshape(size, size)) @ self.shape
        centre = self.centre + np.linalg.pinv(self.shape) @ best[-size:]
        return replace(self, centre=centre, shape=shape)

    def _thinned(self, runs: Sequence[Floats]) -> Floats:
        """Some of the runs' states, as vectors whose squared length is their level."""
        states = np.concatenate(runs)
        states = states[np.isfinite(states).all(axis=1)]
        return np.asarray((states[:: 1 + len(states) // _MOST_STATES] - self.centre) @ self.shape.T)

    @cached_property
    def _shift(self) -> Floats:
        return self.shape @ self.centre

    @cached_property
    def packed(self) -> Packed:
        return Packed(self.dwell, [Layer(self.shape, -self._shift)])

    def level(self, state: Floats) -> float:
        """0 at the centre, and 1 on the edge."""
        offset = self.shape.dot(state) - self._shift
        return float(offset.dot(offset))

    def levels(self, states: Floats) -> Floats:
        return np.asarray(np.square((states - self.centre) @ self.shape.T).sum(axis=1))

    def depth(self, run: Floats) -> float:
        """The least level within which a run stays for ``dwell`` steps in a row."""
        if len(run) < self.dwell:
            return np.inf
        windows = np.lib.stride_tricks.sliding_window_view(self.levels(run), self.dwell)
        return float(np.nan_to_num(windows.max(axis=1), nan=np.inf).min())

    def reach(self, index: int) -> Floats:
        """From the centre to the point of the edge at which one variable is highest."""
        inverse = np.linalg.pinv(self.shape)
        return np.asarray(inverse @ inverse[index] / np.linalg.norm(inverse[index]))

    def without(self, state: Floats) -> "TerminalSet":
        """Narrower only in the direction of a state, so that this is well outside."""
        offset = self.shape @ (state - self.centre)
        length = max(float(np.linalg.norm(offset)), 1e-3)
        squeeze = max(_OUTSIDE**0.5 / length - 1, 0.0) * np.outer(offset, offset) / length**2
        return replace(self, shape=self.shape + squeeze @ self.shape)

    def up_to(self, level: float) -> "TerminalSet":
        """The same shape, with its edge at what is now ``level``."""
        return replace(self, shape=self.shape / level**0.5)
