"""Toy-text environments that publish their transition table ``P``, or a matrix."""

import hashlib
from typing import Any

import numpy as np

from shieldgym.adapters.matrix import table_of_matrix
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import Choice
from shieldgym.spec.actions import Actions
from shieldgym.spec.variables import Variable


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
        self,
        core: Any,
        variables: tuple[Variable, ...],
        actions: Actions,
        starts: Floats,
        attribute: str | None = None,
    ) -> None:
        """With the ``attribute`` that holds the state, it reads a matrix in place of ``P``."""
        super().__init__(variables, actions, starts)
        listed: Any
        listed, self._whole = table_of_matrix(core, attribute) if attribute else (core.P, True)
        if np.shape(start_chances := getattr(core, "initial_state_distrib", ())) == (len(listed),):
            self.listed_starts = np.flatnonzero(start_chances)[:, None].astype(np.float64)
        try:
            rows = [
                [
                    [step for step in listed[state][action] if step[0] > 0]
                    for (action,) in actions.values
                ]
                for state in range(len(listed))
            ]
            width = max(len(steps) for row in rows for steps in row)
            table = [
                [[steps[i % len(steps)] for i in range(width)] for steps in row] for row in rows
            ]
            entries = np.array(table, dtype=np.float64)
            own = np.arange(width) < np.array([list(map(len, row)) for row in rows])[..., None]
            self._table, self._chances = entries[..., 1:].copy(), entries[..., 0] * own
        except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
            raise ShieldGymError(
                "The table P must list (probability, next state, reward, terminated) for every "
                f"state and action ({type(error).__name__}: {error})."
            ) from error
        self._make_ends_absorbing()
        self.noise = (Choice("outcome", range(width)),)

    def _make_ends_absorbing(self) -> None:
        """Make each state that is entered only by an episode's last step lead to itself."""
        successor, reward, ended = np.moveaxis(self._table, -1, 0)
        entering = successor != np.arange(len(successor))[:, None, None]
        starts = np.append(self.starts, () if self.listed_starts is None else self.listed_starts)
        passing = np.union1d(successor[entering & (ended == 0)], starts)
        self._final = np.setdiff1d(successor[entering], passing)
        for state in self._final:
            self._table[int(state)] = state, reward[entering & (successor == state)].max(), 1.0

    def open_states(self) -> list[int]:
        """The states in which an episode may take a step."""
        states: list[int] = np.setdiff1d(range(len(self._table)), self._final).astype(int).tolist()
        return states

    def outcomes(self, state: int, action: int) -> tuple[Floats, Floats]:
        """A row of next state, reward and ``terminated`` for each outcome, and their chances."""
        listed = self._chances[state, action] > 0
        return self._table[state, action, listed], self._chances[state, action, listed]

    def _rows(self, states: Floats) -> Ints:
        if states.min() < 0 or states.max() >= len(self._table):
            raise ShieldGymError(
                f"The grid reaches past the states of P, 0 to {len(self._table) - 1}. Narrow it."
            )
        return np.asarray(states[0], np.intp)

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        steps = self._table[self._rows(states), action, noise[0].astype(np.intp)].T.copy()
        reward = steps[1] if self._whole else None
        return Outcome(steps[:1], reward, steps[2] != 0, np.ones(steps.shape[1], np.uint32))

    def rewards(self, states: Floats, action: int, noise: Floats) -> Floats:
        return np.asarray(self._table[self._rows(states), action, noise[0].astype(np.intp), 1])

    def chances(self, states: Floats, action: int, noise: Floats) -> Floats:
        rows = self._rows(states)
        totals = self._chances[:, action].sum(axis=1)[rows]
        if (wrong := np.flatnonzero(~(abs(totals - 1) < 1e-6))).size:
            raise ShieldGymError(
                f"The table's probabilities for state {rows[wrong[0]]} and action "
                f"{self.actions.names[action]} add up to {totals[wrong[0]]:g}. Make that 1."
            )
        return np.asarray(self._chances[rows, action, noise[0].astype(np.intp)] / totals)

    def fingerprint(self) -> str:
        return hashlib.sha256(self._table.tobytes()).hexdigest()
