"""Tests whether each real step is one that the model says can happen."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.small_batches import step_each, stepper
from shieldgym.checks.step_log import StepLog
from shieldgym.models.noise import Choice, Normal, has_disturbance, noise_at
from shieldgym.spec.grid import Grid

_RELATIVE, _ABSOLUTE = 1e-5, 1e-6
"""A hook may compute in float64 what ``step`` keeps in float32."""
_MOST_MIXES = 256
_FEW_DRAWS, MANY_DRAWS = 48, 4096
_FARTHEST, _SPREAD = 6, 32
_TOO_MANY = 13
"""A 49th draw is outside 48 others 1 time in 25: 13 times in 32 has a chance below 10**-9."""


class Difference(NamedTuple):
    row: int
    """The step's row in the log."""
    words: str
    """What the model gives there."""


class Comparison:
    """Compares steps by their successor, their safety, and whether they end the run."""

    def __init__(self, simulator: Simulator, safety: Safety, grid: Grid | None, seed: int) -> None:
        self._simulator, self._safety, self._step = simulator, safety, stepper(simulator)
        self._rng = np.random.default_rng([seed, 3])
        names = [variable.name for variable in simulator.variables]
        self._periods = [
            (names.index(axis.name), axis.high - axis.low)
            for axis in (grid.axes if grid else ())
            if axis.periodic and axis.name in names
        ]
        declared = simulator.noise or ()
        self._noise = declared[: len(declared) - simulator.actions.n_shares]
        """Without the action's shares, which the log has."""
        sweeps = [variable.sweep() for variable in self._noise if isinstance(variable, Choice)]
        self._mixes = None
        if len(sweeps) == len(self._noise) and math.prod(map(len, sweeps)) <= _MOST_MIXES:
            self._mixes = None if simulator.noise is None else list(itertools.product(*sweeps))

    def first_difference(self, runs: StepLog, rows: Ints) -> Difference | None:
        """The first of some rows that the model denies. Call it within ``Simulator.seeded``."""
        whole = np.column_stack(
            [runs.before, runs.actions, runs.shares, runs.after, runs.reward, runs.info]
        )[rows]
        rows = rows[np.sort(np.unique(whole, axis=0, return_index=True)[1])]
        mixes: Sequence[Any] = self._mixes if self._mixes else [None]
        for mix in mixes:
            noise = self._draw(len(rows)) if mix is None else np.outer(mix, np.ones(len(rows)))
            gaps = self._gaps(runs, rows, noise)
            differs = (gaps != 0).any(axis=0)
            rows, gaps = rows[differs], gaps[:, differs]
        if not len(rows):
            return None
        if self._mixes is not None:
            return self._described(runs, rows[0], np.array(self._mixes).T)
        return self._beyond_chance(runs, rows, gaps)

    def denies(self, runs: StepLog, row: int) -> Difference | None:
        """Look closely at one step. A random model gets a margin beyond all of its draws."""
        noise = self._draw(MANY_DRAWS) if self._mixes is None else np.array(self._mixes).T
        gaps = self._gaps(runs, np.full(noise.shape[1], row), noise)
        bounded = self._noise and not any(isinstance(v, Normal) for v in self._noise)
        if (gaps == 0).all(axis=0).any():
            return None
        if self._mixes is None and not _outside(gaps, 0.02 if bounded else 1.0).any():
            return None
        return self._described(runs, row, noise)

    def _beyond_chance(self, runs: StepLog, rows: Ints, gaps: Floats) -> Difference | None:
        """One step far outside the model's draws, or too many that are just outside."""
        sizes = np.abs(gaps) / (np.median(np.abs(gaps), axis=1, keepdims=True) + 1e-9)
        farthest = rows[np.argsort(-sizes.max(axis=0), kind="stable")[:_FARTHEST]]
        spread = rows[np.unique(np.linspace(0, len(rows) - 1, _SPREAD).astype(int))]
        beyond, looks = [], 0
        for row in dict.fromkeys([*spread.tolist(), *farthest.tolist()]):
            own = self._gaps(runs, np.full(_FEW_DRAWS, row), self._draw(_FEW_DRAWS))
            beyond += [_outside(own, 0.0)] * (row in spread)
            suspect = _outside(own, 0.3).any() or (row in farthest and _outside(own, 0.0).any())
            if suspect and (looks := looks + 1) <= 3 and (found := self.denies(runs, row)):
                return found
        counts = np.sum(beyond, axis=0)
        # A series may stay at the end of its range for as long as it likes.
        if counts.max() < _TOO_MANY or has_disturbance(self._noise):
            return None
        row = spread[np.array(beyond)[:, counts.argmax()].argmax()]
        return self._described(runs, row, self._draw(_FEW_DRAWS))

    def _gaps(self, runs: StepLog, rows: Ints, noise: Floats) -> Floats:
        """The model's results less the real ones, and 0 where they agree."""
        if not len(rows):
            return np.empty((runs.after.shape[1] + 2, 0))
        noise = np.vstack([noise, runs.shares[rows].T])
        model = step_each(self._step, runs.before[rows].T, runs.actions[rows], noise)
        assert model.terminated is not None
        real = runs.at(rows).outcome
        with np.errstate(invalid="ignore"):
            gaps = np.where(model.states == real.states, 0.0, model.states - real.states)
            for row, period in self._periods:
                gaps[row] = (gaps[row] + period / 2) % period - period / 2
            gaps[np.abs(gaps) <= _ABSOLUTE + _RELATIVE * np.abs(real.states)] = 0
        gaps[np.isnan(model.states) & np.isnan(real.states)] = 0
        verdicts = np.zeros(len(rows))
        if self._safety.reads_step:
            verdicts = self._safe(real.states, model) * 1.0 - self._safe(real.states, real)
        if model.info is not None and self._safety.monitor is not None:
            differs = ~np.isclose(model.info, runs.info[rows].T, _RELATIVE, _ABSOLUTE, True)
            verdicts = np.where(differs.any(axis=0), 1.0, verdicts)
        # Only an end that does not come matters: nothing after it was made safe.
        early = model.terminated & ~runs.terminated[rows]
        whole: Floats = np.nan_to_num(
            np.vstack([gaps, verdicts, early]), nan=1e30, posinf=1e30, neginf=-1e30
        )
        return whole

    def _safe(self, states: Floats, step: Outcome) -> Bools:
        return self._safety.of_steps(states, step.reward, step.terminated, step.info)

    def _draw(self, count: int) -> Floats:
        """Some of the draws of bounded noise are at its ends."""
        shares = self._rng.random((len(self._noise), count))
        for row, variable in enumerate(self._noise):
            if not isinstance(variable, Normal):
                shares[row, 1::2] = np.clip(shares[row, 1::2] * 2 - 0.5, 0, 1)
            if isinstance(variable, Choice):  # Rare values are drawn as often as common ones.
                shares[row] = self._rng.choice(variable.values, count)
            else:
                noise_at([variable], shares[row : row + 1])
        return shares

    def _described(self, runs: StepLog, row: int, noise: Floats) -> Difference:
        gaps = self._gaps(runs, np.full(min(noise.shape[1], 256), row), noise[:, :256])
        outside, size = _outside(gaps, 0.0), runs.after.shape[1]
        nearest = np.abs(gaps).min(axis=1)
        entry = int(np.argmax(outside if outside.any() else nearest + 1e-300 * gaps.any(axis=1)))
        if entry >= size:
            words = [
                "judges that step's reward, info or ending otherwise",
                "ends the episode there",
            ]
            return Difference(int(row), f"the model {words[entry - size]}")
        values = np.unique(gaps[entry] + runs.after[row, entry])
        listed = " or ".join(f"{value:.6g}" for value in values[:4])
        text = f"={listed}" if len(values) <= 4 else f" from {values[0]:.6g} to {values[-1]:.6g}"
        return Difference(
            int(row), f"the model gives {self._simulator.variables[entry].name}{text}"
        )


def _outside(gaps: Floats, margin: float) -> Bools:
    """For each entry, whether the real value is beyond the model's, by a share of their range."""
    low, high = gaps.min(axis=1), gaps.max(axis=1)
    beyond: Bools = np.maximum(low, -high) > margin * (high - low)
    return beyond
