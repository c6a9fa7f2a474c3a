"""A linear model that is fitted to steps, and the controllers that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shieldgym.arrays import Bools, Floats
from shieldgym.predictive.backups import LinearBackup

_DISCOUNT = 0.998
"""Below 1, so that a part which no action moves does not make the cost infinite."""
_RIDGE = 1e-6


@dataclass(frozen=True)
class Scaling:
    """States in units of their usual spread, without the variables that make no difference."""

    centre: Floats
    spread: Floats
    used: Bools

    def __call__(self, states: Floats) -> Floats:
        return np.asarray(((states - self.centre) / self.spread)[..., self.used])

    def backup(self, name: str, gains: Floats, offset: Floats, steps: int | None) -> LinearBackup:
        """The backup whose output is ``gains @ scaled + offset``."""
        whole = np.zeros((len(gains), len(self.used)))
        whole[:, self.used] = gains / self.spread[self.used]
        return LinearBackup(name, whole, offset - whole @ self.centre, steps)

    def parts(self, backup: LinearBackup) -> tuple[Floats, Floats]:
        """Undo `backup`."""
        gains = (backup.gains * self.spread)[:, self.used]
        return gains, backup.offset + backup.gains @ self.centre


@dataclass(frozen=True)
class LinearModel:
    """``next = drift @ state + effect @ output + constant``, on scaled states.

    A listed action's output is 1 in its own column and 0 elsewhere.
    """

    scaling: Scaling
    drift: Floats
    effect: Floats
    constant: Floats
    is_listed: bool
    near: Floats
    """Where it was fitted: among the states that moved least."""

    @classmethod
    def fit(
        cls, steps: Sequence[tuple[Floats, Floats, Floats]], scaling: Scaling, is_listed: bool
    ) -> "LinearModel":
        """By least squares on (state, output, next state).

        Steps that are far from rest, or that fit badly, count less.
        """
        before, outputs, after = map(np.array, zip(*steps, strict=True))
        before, after = scaling(before), scaling(after)
        if is_listed:
            outputs = outputs - 1 / outputs.shape[1]
        inputs = np.column_stack([before, outputs, np.ones(len(before))])
        motion, size = np.linalg.norm(after - before, axis=1), before.shape[1]
        near = np.median(before[motion <= np.quantile(motion, 0.25)], axis=0)
        distances = np.square(before - near).sum(axis=1)
        weights = closeness = 1 / (1 + distances / (np.median(distances) + 1e-12)) ** 2
        for _ in range(3):
            weighted = inputs.T * weights
            ridge = _RIDGE * weights.sum() * np.eye(inputs.shape[1])
            solved = np.linalg.solve(weighted @ inputs + ridge, weighted @ (after - before))
            errors = np.square(inputs @ solved - (after - before))
            errors = (errors / (np.median(errors, axis=0) + 1e-12)).mean(axis=1)
            weights = closeness / (1 + errors / (4 * np.median(errors) + 1e-12))
        drift, effect = np.eye(size) + solved[:size].T, solved[size:-1].T
        return cls(scaling, drift, effect, solved[-1], is_listed, near)

    def resting_point(self) -> tuple[Floats, Floats]:
        """The state and output that the model leaves at rest, as close to `near` as can be."""
        (size, count), near = self.effect.shape, self.near
        motion = np.hstack([self.drift - np.eye(size), self.effect])
        motion_now = motion[:, :size] @ near + self.constant
        # Each row is held to its own scale, or slow variables would be left to drift.
        rows = 1 / (np.linalg.norm(motion, axis=1) + 1e-6)
        pull = np.diag([0.02] * size + [0.002] * count)
        target = np.concatenate([-motion_now * rows, np.zeros(size + count)])
        shift = np.linalg.lstsq(np.vstack([motion * rows[:, None], pull]), target)[0]
        return near + shift[:size], shift[size:]

    def regulator(self, weights: Floats, effort: Floats) -> LinearBackup | None:
        """LQR about the resting point, with these costs on each variable and each output.

        Among listed actions it takes the one after which the cost to go is least.
        """
        from scipy.linalg import solve_discrete_are

        rest, holding = self.resting_point()
        drift, effect = self.drift * _DISCOUNT**0.5, self.effect * _DISCOUNT**0.5
        try:
            value = solve_discrete_are(drift, effect, np.diag(weights), np.diag(effort))
        except (np.linalg.LinAlgError, ValueError):
            return None
        curvature = np.diag(effort) + effect.T @ value @ effect
        slope = effect.T @ value @ drift
        if self.is_listed:
            choices = np.eye(len(holding)) - 1 / len(holding) - holding
            own_cost = np.einsum("ai,ij,aj->a", choices, curvature - np.diag(effort), choices)
            gains, offset = -2 * choices @ slope, -own_cost
            norm = np.linalg.norm(gains) / len(gains) ** 0.5 + 1e-12
            gains, offset = gains / norm, offset / norm
        else:
            gains, offset = -np.linalg.solve(curvature, slope), holding
        return self.scaling.backup("LQR", gains, offset - gains @ rest, None)

    def damper(self, strength: float) -> LinearBackup:
        """Takes this share off whatever the action moves directly, which is mostly speeds."""
        direction = self.effect.T if self.is_listed else np.linalg.pinv(self.effect, rcond=1e-3)
        still = self.scaling(np.zeros(len(self.scaling.used)))
        gains = -strength * direction
        return self.scaling.backup("damping", gains, -gains @ still, None)
