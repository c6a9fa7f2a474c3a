"""Guesses the axes of a grid from runs of the model, from the rule and from the observations."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Floats
from shieldgym.models.noise import draw
from shieldgym.rollouts.model_episodes import step_episodes
from shieldgym.spec.grid import Axis
from shieldgym.spec.grid_text import Sketch
from shieldgym.synthesis.grid_search.dependence import needed_variables, repeats
from shieldgym.synthesis.grid_search.far_ends import far_end
from shieldgym.synthesis.grid_search.layouts import End, Extent, ends_of, outward, round_to, unit_of
from shieldgym.synthesis.grid_search.limits import find_constants, find_limits

_MARGIN, _EARLY_SHARE = 0.1, 0.1
_HINT_SPANS = 4
"""A declared range is cut off this many spans of the runs beyond their ends."""
_NEGLIGIBLE = 0.005
"""The share of its own size by which rounding may move a bound of the rule."""
_CONSTANT_WIDTH = 1e-5
_MOST_WHOLE_VALUES = 4096
_STRIDE_STATES = 128
_RUNS, _SLOW_RUNS, _STEPS = 256, 48, 300
_RESTARTS = 0.1
"""The share of failed runs that start anew. The others go on from a run that is still safe."""


class Exploration:
    """The states that runs of a model reach, and what follows for a grid. It needs start states."""

    def __init__(self, environment: Environment, seed: int, may_open: bool = False) -> None:
        self._simulator, self._safety = environment.simulator, environment.safety
        self._visited = _visited_states(self._simulator, self._safety, seed)
        n_early = int(self._visited.shape[1] * _EARLY_SHARE) + len(self._simulator.starts)
        self._early = self._visited[:, :n_early]
        self._runs = self._simulator, self._safety, self._visited
        self._constant = find_constants(*self._runs)
        self._by_rule, self._by_step = find_limits(*self._runs, self._constant)
        self._may_open = may_open
        self._known_ends: dict[int, tuple[End, End]] = {}
        self._space = environment.real.unwrapped.observation_space
        self._observed = _observed_ranges(self._space, self._visited)

    def sketches(self) -> list[list[Sketch]]:
        """The sets of variables that are worth a grid, the smallest first."""
        variables = self._simulator.variables
        needed = needed_variables(*self._runs)
        return [[Sketch(variables[row]) for row in rows] for rows in needed]

    def extent(self, sketch: Sketch, early: bool = False, roomy: bool = False) -> Extent:
        """An axis with everything that the sketch gives, and guesses for the rest.

        With ``early``, its bounds go by the runs' first steps, before they have strayed far,
        and keep within the observation space. An open end always goes by those steps, unless it
        is to be ``roomy``.
        """
        variable, bounds, cells, periodic, open_ends = sketch
        row = self._simulator.variables.index(variable)
        values = self._visited[row]
        whole = variable.discrete or bool(
            variable.kind != "real"
            and cells is None
            and not np.mod([*values, *(bounds or ())], 1).any()
            and np.ptp(bounds or values) < _MOST_WHOLE_VALUES
        )
        if bounds is None and variable.labels:
            bounds = 0, len(variable.labels) - 1
        if bounds is None and cells is None and self._constant[row]:
            bounds, cells = _around_constant(float(values[0]), whole), 1
        if bounds is None and not whole and (periodic or self._repeats(row)):
            bounds, periodic = (-math.pi, math.pi), True
        if bounds is not None:
            least, most = low, high = bounds[0], bounds[1] + whole
            ends = ends_of(*open_ends)
        else:
            least, most = self.limits(row, whole)
            ends = self.ends(row, whole)
            first = self._early[row]
            below, above = (early or (end is End.OPEN and not roomy) for end in ends)
            seen = np.array(
                [(first if below else values).min(), (first if above else values).max()]
            )
            low, high = self._first_bounds(row, seen, whole, least, most)
            if early and not whole and self._observes_starts(row):
                low, high = max(low, self._observed[row][0]), min(high, self._observed[row][1])
        count = int(high - low) if whole else 1 if cells is None else cells
        axis = Axis(variable.name, low, high, count, whole, periodic)
        return Extent(axis, least, most, not whole and cells is None, ends)

    def limits(self, row: int, whole: bool) -> tuple[float, float]:
        """The bounds of an axis beyond which a safe run has no states."""
        values, by_rule, by_step = self._visited[row], self._by_rule[row], self._by_step[row]
        least, most = max(by_rule[0], by_step[0]), min(by_rule[1], by_step[1])
        if whole:
            least, most = np.ceil(least), np.floor(most) + 1
            low, high = self._simulator.variables[row].low, self._simulator.variables[row].high
            if low is None and isinstance(self._space, spaces.Discrete) and len(self._visited) == 1:
                low, high = int(self._space.start), int(self._space.start + self._space.n - 1)
            if low is not None and high is not None and low <= values.min() <= values.max() <= high:
                least, most = max(least, low), min(most, high + 1)
        else:
            seen = values if math.isfinite(most - least) else self._early[row]
            step = unit_of(min(most - least, 10 * np.ptp(seen)) or 1.0) / 10
            if by_rule[0] > by_step[0]:
                least = _rule_bound(least, step)
            else:
                least = round_to(least, step, np.floor)
            if by_rule[1] < by_step[1]:
                most = 0.0 - _rule_bound(-np.nextafter(most, np.inf), step)
            else:  # A value to which the step clips has to be inside, and an upper bound is not.
                most = round_to(most + step, step, np.ceil)
        starts = self._simulator.starts[:, row]
        inside = starts[(by_rule[0] <= starts) & (starts <= by_rule[1])]
        top = inside.max(initial=-np.inf)
        top = top + 1 if whole else np.nextafter(top, np.inf) if top >= most else most
        return float(min(least, inside.min(initial=np.inf))), float(max(most, top))

    def reach(self, row: int) -> tuple[float, float, float]:
        """A variable's least and greatest value in runs, and how far a step typically moves it."""
        values = self._visited[row]
        return float(values.min()), float(values.max()), float(self._strides[row])

    @cached_property
    def _strides(self) -> Floats:
        simulator, rng = self._simulator, np.random.default_rng(0)
        states = self._visited.take(rng.integers(self._visited.shape[1], size=_STRIDE_STATES), 1)
        noise = draw(simulator.noise or (), rng, _STRIDE_STATES)
        with simulator.seeded([0]):
            ends = [simulator.step(states, a, noise).states for a in range(len(simulator.actions))]
        return np.asarray(
            np.median(np.nan_to_num(abs(np.array(ends) - states)).max(axis=0), axis=1)
        )

    def ends(self, row: int, whole: bool) -> tuple[End, End]:
        """What lies beyond the runs, below and above."""

        def end(side: int, limit: float) -> End:
            if math.isfinite(limit):
                return End.UNKNOWN if whole else End.FINITE
            found = far_end(*self._runs, row, side, whole)
            return found if self._may_open or found is not End.OPEN else End.UNKNOWN

        if row not in self._known_ends:
            least, most = self.limits(row, whole)
            self._known_ends[row] = end(-1, least), end(1, most)
        return self._known_ends[row]

    def _observes_starts(self, row: int) -> bool:
        starts, (low, high) = self._simulator.starts[:, row], self._observed[row]
        return bool(low <= starts.min() and starts.max() < high)

    def _repeats(self, row: int) -> bool:
        return repeats(*self._runs, row)

    def _first_bounds(
        self, row: int, values: Floats, whole: bool, least: float, most: float
    ) -> tuple[float, float]:
        variable = self._simulator.variables[row]
        low, high = values.min(), values.max() + whole
        span = high - low or abs(high) or 1.0
        hints = [(least, most), self._observed[row]]
        if variable.low is not None and variable.high is not None:
            hints.append((variable.low, variable.high + whole))
        reach = math.inf if variable.discrete else _HINT_SPANS * span
        ends = [low - _MARGIN * span * (not whole), high + _MARGIN * span * (not whole)]
        ends[0] = max(ends[0], 0.0) if low >= 0 else ends[0]  # It may be a height or a time.
        for hint in hints:
            ends += [np.clip(x, low - reach, high + reach) for x in hint if math.isfinite(x)]
        low, high = outward(min(ends), max(ends), whole)
        if max(low, least) < min(high, most):
            return max(low, least), min(high, most)
        return low, high  # No state that the runs reach is safe.


def _around_constant(value: float, whole: bool) -> tuple[float, float]:
    """The bounds of the one cell of a variable that never changes. Any other value is outside."""
    step = unit_of(abs(value) or 1.0) * _CONSTANT_WIDTH
    return value, value if whole else round_to(value + step, step, np.ceil)


def _rule_bound(least: float, step: float) -> float:
    """The least safe value, as a lower bound that is short to write and gives up almost nothing.

    It is rounded inward, since a first cell that holds one unsafe state is lost as a whole. So
    for ``x > 2`` it is just above 2.
    """
    short = round_to(least, step, np.ceil)
    if 0 <= short - least <= _NEGLIGIBLE * abs(least) + 1e-300:
        return short
    return round_to(least + step / 2000, step / 1000, np.ceil)


def _observed_ranges(space: object, visited: Floats) -> Sequence[tuple[float, float]]:
    """The observation space's bounds, if it looks like that of the state itself."""
    if isinstance(space, spaces.Box) and space.shape == (len(visited),):
        # By rounding of text, the float32 0.6 becomes the float64 0.6.
        ranges = np.column_stack([space.low, space.high]).astype(str).astype(np.float64)
        spans = np.ptp(visited, axis=1)
        tight = np.ptp(ranges, axis=1) <= (1 + _HINT_SPANS) * spans
        return [
            (x[0], x[1]) if fits else (-np.inf, np.inf)
            for x, fits in zip(ranges.tolist(), tight, strict=True)
        ]
    return [(-np.inf, np.inf)] * len(visited)


def _visited_states(simulator: Simulator, safety: Safety, seed: int) -> Floats:
    """The ``(k, N)`` safe states of runs whose action changes often, seldom, or in between."""
    rng, starts = np.random.default_rng(seed), simulator.starts.T
    count = _SLOW_RUNS if simulator.noise is None else _RUNS
    states, visited = starts[:, rng.integers(starts.shape[1], size=count)], [starts]
    switch_chances, actions = np.geomspace(0.02, 1, count), np.zeros(count, np.intp)
    fresh = np.ones(count, bool)
    with simulator.seeded([seed]):
        for _ in range(_STEPS):
            fresh |= rng.random(count) < switch_chances
            actions[fresh] = rng.integers(len(simulator.actions), size=fresh.sum())
            safe, ended = step_episodes(simulator, safety, states, actions, rng)
            safe &= np.isfinite(states).all(axis=0)
            visited.append(states[:, safe])
            fresh = ended | ~safe
            pool = starts[:, rng.integers(starts.shape[1], size=count)]
            if not fresh.all():
                others = states[:, rng.choice(np.flatnonzero(~fresh), count)]
                pool = np.where(rng.random(count) < _RESTARTS, pool, others)
            states[:, fresh] = pool[:, fresh]
    return np.concatenate(visited, axis=1)
