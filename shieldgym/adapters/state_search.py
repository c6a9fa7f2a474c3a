"""Finds the attributes that hold the state, in an environment that has no ``state`` or ``s``.

They are the numbers that vary, and that make a difference to what the agent sees later.
"""

import contextlib
import copy
import operator
import re
import warnings
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.state import as_state
from shieldgym.arrays import Floats
from shieldgym.tracing.forms import form_of
from shieldgym.tracing.sandbox import attributes, is_own_class

_EPISODES, _STEPS, _TRIALS = 6, 30, 24
_MOST_NUMBERS = 12

Values = dict[str, Any]


def find_state(core: Any, actions: Sequence[Any], safe: object, names: Sequence[str]) -> list[str]:
    """The attributes, or none if they cannot be told. ``names`` are the variables, if given."""
    twin = private_copy(core)
    words = set(re.findall(r"\w+", safe)) if isinstance(safe, str) else set()
    with (
        generators.seeded(generators.find_generators(twin), [0]),
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(Exception),  # The caller asks for `state` then.
    ):
        runs = [list(_episode(twin, actions, seed)) for seed in range(_EPISODES)]
        moments = [moment for run in runs for moment in run]
        rows = {
            name: np.array([as_state(values[name]) for values, _ in moments])
            for name, first in moments[0][0].items()
            if all(np.shape(values.get(name, [[]])) == np.shape(first) for values, _ in moments)
        }
        if names and all(name in rows and rows[name].shape[1] == 1 for name in names):
            return list(names)
        varying = [name for name, own in rows.items() if (own != own[0]).any()]
        found = [name for name in varying if name.rpartition(".")[2].lstrip("_") in words]
        effects = _effects(twin, actions, [values for values, _ in moments], varying)
        if effects is None:
            return []
        for _ in varying:
            wanted = {*found, ""}
            for name in varying:
                idle = _is_clock(runs, name) and effects[name] <= {name, ""}
                found += [name] * bool(name not in found and effects[name] & wanted and not idle)
        seen = np.array([observation for _, observation in moments])
        found.sort(key=lambda name: (_column(rows[name][:, 0], seen), varying.index(name)))
        size = sum(rows[name].shape[1] for name in found)
        return found if size <= _MOST_NUMBERS and len(names) in (0, size) else []
    return []


def _numbers(holder: Any, prefix: str = "") -> Values:
    """The attributes that hold a few numbers, down to those of an attribute."""
    found: Values = {}
    for name, value in attributes(holder).items():
        if isinstance(value, dict | list | tuple) and len(value) > _MOST_NUMBERS:
            continue  # It may be a whole table of transitions, and slow to look through.
        form = form_of(value, truths_are_numbers=True)
        if form.tags() <= {"number", "array", "sequence"} and name != "_np_random_seed":
            if 0 < len(form.kinds()) <= _MOST_NUMBERS and all(
                p.tag == "number" for p in form.parts
            ):
                found[prefix + name] = copy.copy(value)
        elif prefix or isinstance(value, gym.Space | gym.envs.registration.EnvSpec):
            continue
        elif is_own_class(type(value)) or type(value) is SimpleNamespace:
            found |= _numbers(value, f"{name}.")
    return found


def _flat(twin: Any, observation: Any) -> Floats:
    if isinstance(twin.observation_space, gym.spaces.Dict | gym.spaces.Tuple):
        parts = observation.values() if isinstance(observation, dict) else observation
        return np.concatenate([as_state(part) for part in parts])
    return as_state(observation)


def _episode(twin: Any, actions: Sequence[Any], seed: int) -> Iterator[tuple[Values, Floats]]:
    observation, rng = twin.reset(seed=seed)[0], np.random.default_rng(seed)
    for _ in range(_STEPS):
        yield _numbers(twin), _flat(twin, observation)
        observation, _, *ends, _ = twin.step(copy.copy(actions[int(rng.integers(len(actions)))]))
        if any(ends):
            return


def _effects(
    twin: Any, actions: Sequence[Any], moments: list[Values], names: list[str]
) -> dict[str, set[str]] | None:
    """For each attribute, those that it bears on within a step. "" is the observation.

    None if the same values mostly give another observation: then the state is kept elsewhere.
    """
    rng, own = np.random.default_rng(0), generators.find_generators(twin)

    def result(values: Values, trial: int) -> Values:
        for name in names:
            owner, _, attribute = name.rpartition(".")
            setattr(getattr(twin, owner) if owner else twin, attribute, copy.copy(values[name]))
        generators.reseed(own, [trial])
        observation = twin.step(copy.copy(actions[trial % len(actions)]))[0]
        after = {name: as_state(operator.attrgetter(name)(twin)) for name in names}
        return after | {"": _flat(twin, observation)}

    effects: dict[str, set[str]] = {name: set() for name in names}
    repeated = 0
    for trial in range(_TRIALS):
        one, other = (moments[i] for i in rng.integers(len(moments), size=2))
        usual = result(one, trial)
        for name in names:
            with contextlib.suppress(Exception):  # The mix may be no state at all.
                mixed = result(one | {name: other[name]}, trial)
                effects[name] |= {
                    key for key in usual if not np.array_equal(usual[key], mixed[key])
                }
        repeated += np.array_equal(usual[""], result(one, trial)[""])
    return effects if 2 * repeated > _TRIALS else None


def _is_clock(runs: list[list[tuple[Values, Floats]]], name: str) -> bool:
    rows = [np.array([as_state(values[name]) for values, _ in run]) for run in runs]
    strides = np.concatenate([np.diff(own, axis=0) for own in rows])
    return bool(strides.size and strides[0].all() and np.allclose(strides, strides[0]))


def _column(values: Floats, observations: Floats) -> int:
    """Where in the observation a number is shown, or else the place after its end."""
    shown = np.isclose(observations, values[:, None], rtol=1e-5, atol=1e-7).all(axis=0)
    return int(shown.argmax()) if shown.any() else shown.size
