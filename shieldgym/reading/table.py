"""Toy-text environments that publish their transition table ``P``."""

import hashlib
from typing import Any

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import Choice
from shieldgym.reading.simulator import Outcome, Simulator
from shieldgym.space.actions import Actions
from shieldgym.space.variables import Variable


def has_table(core: Any) -> bool:
    """Whether ``P[state][action]`` lists ``(probability, next state, reward, terminated)``."""
    try:
        states = range(int(core.observation_space.n))
        first = core.P[0][int(core.action_space.start)][0]
        return len(core.P) == len(states) and len(first) == 4
    except (AttributeError, KeyError, IndexError, TypeError):
        return False


class TableSimulator(Simulator):
    """Reads successors from ``P``. Which outcome happens is noise, so a sweep is exact."""

    way = "table"

    def __init__(
        self, core: Any, variables: tuple[Variable, ...], actions: Actions, starts: Floats
    ) -> None:
        super().__init__(variables, actions, starts)
        try:
            rows = [
                [
                    [step[1:] for step in core.P[state][action] if step[0] > 0]
                    for (action,) in actions.values
                ]
                for state in range(len(core.P))
            ]
            width = max(len(steps) for row in rows for steps in row)
            table = [
                [[steps[i % len(steps)] for i in range(width)] for steps in row] for row in rows
            ]
            self._table = np.array(table, dtype=np.float64)
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
            raise ShieldGymError(
                "The table P must list (probability, next state, reward, terminated) for every "
                f"state and action ({type(error).__name__}: {error})."
            ) from error
        self._make_ends_absorbing()
        self.noise = (Choice("outcome", range(width)),)

    def _make_ends_absorbing(self) -> None:
        """A state that is entered only as an episode ends repeats the step that entered it."""
        successor, reward, ended = np.moveaxis(self._table, -1, 0)
        entering = successor != np.arange(len(successor))[:, None, None]
        passing = np.union1d(successor[entering & (ended == 0)], self.starts)
        for state in np.setdiff1d(successor[entering], passing):
            self._table[int(state)] = state, reward[entering & (successor == state)].max(), 1.0

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        if states.min() < 0 or states.max() >= len(self._table):
            raise ShieldGymError(
                f"The grid reaches past the states of P, 0 to {len(self._table) - 1}. Narrow it."
            )
        steps = self._table[states[0].astype(np.intp), action, noise[0].astype(np.intp)].T.copy()
        return Outcome(steps[:1], steps[1], steps[2] != 0, np.ones(steps.shape[1], np.uint32))

    def fingerprint(self) -> str:
        return hashlib.sha256(self._table.tobytes()).hexdigest()
