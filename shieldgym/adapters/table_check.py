"""Holds a transition table against the real step, in every state and at the extremes of each draw.

Random runs would miss a rare departure. So the generators are steered, and each counter or flag
that the step reads is set to the values at which it may start to matter.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.environment import Environment
from shieldgym.adapters.exploration import Exploration
from shieldgym.adapters.inspection.references import Found, Reach, is_instance
from shieldgym.adapters.state import StateSetter, as_state, state_names, state_reader
from shieldgym.adapters.steering import can_steer, steer
from shieldgym.adapters.table import TableSimulator
from shieldgym.shields.constants import path_text
from shieldgym.tracing.slots import HIDDEN_STATE

_MOST_PAIRS, _GYMNASIUM_PAIRS = 20_000, 256
"""Gymnasium's own steps treat all entries of the table alike, so a sample of them will do."""
_HIDDEN_PAIRS, _MOST_VALUES, _MOST_OUTCOMES = 4000, 32, 8
_EIGHTHS = [(i + 0.5) / 8 for i in range(8)]
_REMEDY = "Complete the table, or pass simulate= with a function that does what `step` does"

Pair = tuple[int, int]


def departure_from_table(
    environment: Environment,
    table: TableSimulator,
    exploration: Exploration,
    step: Reach,
    hidden: Sequence[Found],
) -> str | None:
    """Why the table is not the environment's step, as a clause.

    ``step`` is what a step of the explored copy reaches, and ``hidden`` is what it reads there
    that changes.
    """
    twin, source = exploration.twin, environment.options.state
    if not exploration.steps and not any(f.__name__ == "step" for f in step.functions):
        return None  # It has no step, so the table is all that there is.
    names = state_names(twin.unwrapped, None if callable(source) else source)
    if not names or as_state(state_reader(twin.unwrapped, names)(twin.unwrapped)).size != 1:
        return "the table cannot be compared with `step`. Name the state's attribute in state="
    pairs = list(itertools.product(table.open_states(), range(len(table.actions))))
    usual = all(str(f.__module__).startswith("gymnasium.") for f in step.functions)
    order = np.random.default_rng(0).permutation(len(pairs))
    pairs = [pairs[i] for i in order[: _GYMNASIUM_PAIRS if usual else _MOST_PAIRS]]
    trial = _Trial(environment, table, twin, names, [] if usual else _shares(step))
    with generators.seeded(trial.generators, [0]), np.errstate(all="ignore"):
        if words := trial.sweep(pairs):
            return f"{words}. {_REMEDY}"
        for found in hidden:
            if path_text(found.path) not in names and _matters(
                found, exploration, step, trial, pairs
            ):
                return (
                    f"the step {HIDDEN_STATE}: `{path_text(found.path)}`, which changes and which "
                    "the table does not hold. Make it a part of the table's state"
                )
    return None


def _matters(
    found: Found, exploration: Exploration, step: Reach, trial: "_Trial", pairs: list[Pair]
) -> bool:
    """Whether some value of a slot makes a step depart from the table, or that cannot be tried."""
    holder, name = found.holder, found.path[-1]
    seen = [found.reference.value, *exploration.values[found.path].values()]
    if not is_instance(holder) or not all(
        isinstance(x, int | float | np.number | np.bool_ | None) for x in seen
    ):
        return True
    near = [
        limit + shift for limit in sorted(_thresholds(step), key=abs)[::-1] for shift in (-1, 0, 1)
    ]
    values = list(dict.fromkeys([10**9, -(10**9), 0, 1, *seen[:4], *near]))[:_MOST_VALUES]
    if all(isinstance(x, bool | np.bool_) for x in seen):
        values = [False, True]
    kept = getattr(holder, name)
    try:
        few = pairs[: _HIDDEN_PAIRS // len(values)]
        return any(trial.sweep(few, (holder, name, value)) for value in values)
    finally:
        setattr(holder, name, kept)


def _thresholds(step: Reach) -> set[float]:
    """The numbers in a step's code and in what it reads, with which it may compare a value."""
    numbers = {x for function in step.functions for x in _numbers_in(function.__code__)}
    return numbers | {x for own in step.found if type(x := own.reference.value) in (int, float)}


def _shares(step: Reach) -> list[float]:
    """A draw between each two thresholds that a uniform number may be compared with."""
    limits = sorted(x for x in _thresholds(step) if 0 < x < 1)
    return [(low + high) / 2 for low, high in itertools.pairwise(limits)][:_MOST_OUTCOMES]


def _numbers_in(code: CodeType) -> Iterator[Any]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _numbers_in(constant)
        elif type(constant) in (int, float):
            yield constant


class _Trial:
    """Takes real steps of a private copy, through its wrappers, from states that it sets."""

    def __init__(
        self,
        environment: Environment,
        table: TableSimulator,
        twin: Any,
        names: list[str],
        shares: list[float],
    ) -> None:
        self._shares = shares
        self._table, self._twin, core = table, twin, twin.unwrapped
        self._setter, self._read = StateSetter(core, names), state_reader(core, names)
        self._actions = table.actions.for_env(core.action_space)
        rule = environment.safety.rule
        self._judged = rule.names if rule is not None else frozenset()
        self.generators = generators.find_generators(twin)
        self._steered: list[Any] = []
        self._results: list[Any] = []
        real = core.step

        def step(action: Any) -> Any:  # The rule reads the result before any wrapper does.
            self._results.append(result := real(action))
            return result

        core.step = step

    def sweep(self, pairs: Sequence[Pair], setting: Any = None) -> str | None:
        """The first departure. ``setting`` is an object, an attribute and the value to give it."""
        while True:
            idle = [own for own in self.generators if own not in self._steered]
            before = [generators.states_of([own]) for own in idle]
            for pair in pairs:
                if words := next(filter(None, self._steps(pair, setting)), None):
                    return words
            used = [
                x for x, was in zip(idle, before, strict=True) if generators.states_of([x]) != was
            ]
            if not used:
                return None
            if not all(map(can_steer, used)):
                return "`step` draws from a generator whose rare outcomes cannot be tried"
            self._steered += used

    def _steps(self, pair: Pair, setting: Any) -> Iterator[str | None]:
        chances = self._table.outcomes(*pair)[1][:_MOST_OUTCOMES]
        middles = (np.cumsum(chances) - chances / 2).tolist() if len(chances) > 2 else []
        place, draws = 0, 1
        while place < draws:
            shares = [0.0, 1.0, *self._shares, *middles, *(_EIGHTHS if place else ())]
            for first, second in itertools.product(shares, (0.0, 1.0)):
                if second and draws <= place + 1:
                    continue
                counters = [steer(own, place, first, second) for own in self._steered]
                yield self._step(*pair, setting)
                if not (drawn := max((count() for count in counters), default=0)):
                    return
                draws = max(draws, drawn)
            place += 1

    def _step(self, state: int, action: int, setting: Any) -> str | None:
        self._results.clear()
        with contextlib.suppress(Exception):  # A step that raises goes nowhere.
            self._setter.set(np.array([float(state)]))
            if setting is not None:
                setattr(*setting)
            self._twin.step(self._actions[action])
            successor = as_state(self._read(self._twin.unwrapped))[0]
            if not self._is_listed(state, action, successor):
                return (
                    f"from state {state}, action {self._table.actions.names[action]} can lead to "
                    f"state {successor:g} in a way that the table does not list"
                )
        return None

    def _is_listed(self, state: int, action: int, successor: float) -> bool:
        successors, rewards, ends = self._table.outcomes(state, action)[0].T
        fits = successors == successor
        for _, reward, terminated, truncated, _ in self._results[-1:]:
            if "reward" in self._judged:
                fits &= rewards == float(reward)
            if "terminated" in self._judged and not (terminated and truncated):
                fits &= ends == bool(terminated)
            fits &= ends <= bool(terminated)
        return bool(fits.any())
