"""Environments that publish a transition matrix, as MASA-Safe-RL's tabular ones do.

A matrix has no rewards and no ends of episodes, so those are read from the environment's `step`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.errors import ShieldGymError

Table = dict[int, dict[int, list[tuple[float, int, float, bool]]]]
Moves = dict[tuple[int, int], list[tuple[int, float]]]

_EACH_MOVE, _TRIES = 50_000, 200


def has_matrix(core: Any) -> bool:
    """Whether an environment gives a matrix, or lists of successors, over its observations."""
    counted = all(hasattr(space, "start") for space in (core.observation_space, core.action_space))
    if not counted or not hasattr(core.observation_space, "n") or core.observation_space.start:
        return False
    return _matrix(core) is not None or _published(core, "get_successor_states_dict") is not None


def _published(core: Any, method: str) -> Any:
    try:
        return getattr(core, method)()
    except (AttributeError, TypeError, NotImplementedError):
        return None


def _matrix(core: Any) -> Any:
    """The matrix as ``[next state, state, action]``, also if it has the next state last."""
    given = _published(core, "get_transition_matrix")
    if not isinstance(given, np.ndarray) or given.ndim != 3:
        return None
    count = int(core.observation_space.n)
    for matrix in (given, given.transpose(2, 0, 1)):
        fits = matrix.shape == (count, count, core.action_space.n)
        if fits and np.allclose(matrix[:, :: count // 16 + 1].sum(axis=0), 1):
            return matrix
    return None


def _moves(core: Any) -> Moves:
    """The successors of each state and action, with their chances."""
    moves: Moves = {}
    if (matrix := _matrix(core)) is not None:
        for successor, chances in enumerate(matrix):  # One slice at a time: it may be gigabytes.
            for place in np.flatnonzero(chances != 0).tolist():
                pair = divmod(place, chances.shape[1])
                moves.setdefault(pair, []).append((successor, float(chances[pair])))
        return moves
    successors, listed = core.get_successor_states_dict()
    for (state, action), chances in listed.items():
        pairs = zip(successors[state], np.asarray(chances).tolist(), strict=True)
        moves[int(state), int(action)] = [(int(to), chance) for to, chance in pairs if chance > 0]
    return moves


class _Steered(np.random.Generator):
    """A generator whose `choice` gives the wanted successor, however unlikely that is."""

    wanted = 0

    def choice(self, among: Any, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        options: Iterable[int] = range(among) if isinstance(among, int | np.integer) else among
        if not arguments and keywords.keys() == {"p"} and self.wanted in options:
            return self.wanted
        return super().choice(among, *arguments, **keywords)


def table_of_matrix(twin: Any, attribute: str) -> tuple[Table, bool]:
    """A table like ``P``, and whether all of its rewards and ends were seen. It steps ``twin``.

    In a large matrix, they are taken to depend on the action and the next state alone.
    """
    moves, first = _moves(twin), int(twin.action_space.start)
    each = sum(map(len, moves.values())) <= _EACH_MOVE
    steered = _Steered(np.random.PCG64(0))
    seen: dict[tuple[int, int, int], tuple[float, bool]] = {}
    with generators.seeded(generators.find_generators(twin), [0]):
        own, twin.np_random = twin.np_random, steered
        for (state, action), options in moves.items():
            source = state if each else -1
            for wanted, _ in options:
                steered.wanted = wanted
                for _ in range(_TRIES):
                    if (source, action, wanted) in seen:
                        break
                    successor, reward, ended = _step(twin, attribute, state, action + first)
                    seen[source, action, successor] = reward, ended
        twin.np_random = own
    table: Table = {state: {} for state in range(twin.observation_space.n)}
    complete = True
    for (state, action), options in moves.items():
        keys = [(state if each else -1, action, successor) for successor, _ in options]
        complete = complete and all(key in seen for key in keys)
        table[state][action + first] = [
            (chance, key[2], *seen.get(key, (0.0, False)))
            for key, (_, chance) in zip(keys, options, strict=True)
        ]
    return table, complete


def _step(twin: Any, attribute: str, state: int, action: int) -> tuple[int, float, bool]:
    setattr(twin, attribute, state)
    try:
        _, reward, ended, *_ = twin.step(action)
        return int(getattr(twin, attribute)), float(reward), bool(ended)
    except Exception as error:
        raise ShieldGymError(
            f"`step` raised {type(error).__name__}: {error} in state {state} with action {action}. "
            "Make it handle every state of the transition matrix, or pass simulate=."
        ) from error
