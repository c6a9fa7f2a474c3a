"""A few real episodes, which show what changes in an environment and give steps to compare with."""

import contextlib
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.paths import value_at
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.state import as_state
from shieldgym.arrays import Floats
from shieldgym.tracing.forms import Form, contents, form_of
from shieldgym.tracing.hidden import Changes
from shieldgym.tracing.sandbox import ABSENT, Slot, attributes, is_own_class

EPISODES, STEPS = 8, 24
_WATCHED_STEPS = (1, 2, 5, STEPS)
_IGNORED = {"_np_random", "_np_random_seed", "spec", "metadata", "P"}
_MOST_HOLDERS = 2000

Place = tuple[str, str]
"""The way to an object, and the name of one of its attributes."""


class RealStep(NamedTuple):
    state: Floats
    action: int
    seed: int
    """The generators were seeded with it just before."""
    successor: Floats
    reward: float
    terminated: bool
    ended: bool = False
    fresh: bool = True
    """Whether counters and flags were as reset leaves them."""


class Episodes:
    """Random episodes of a copy of ``env``, whose state is in the attributes ``names``, if any."""

    def __init__(self, env: Any, names: Sequence[str], actions: Sequence[Any]) -> None:
        self.steps: list[RealStep] = []
        self.forms: dict[tuple[Form, ...], None] = {}
        """Those that the state's attributes had before a step."""
        self._seen: defaultdict[Place, dict[str, Form]] = defaultdict(dict)
        self._at_reset: defaultdict[Place, set[str]] = defaultdict(set)
        self._looks: defaultdict[Place, int] = defaultdict(int)
        self._count = 0
        self._look(env, at_reset=True)
        twin = private_copy(env)
        with generators.seeded(generators.find_generators(twin), [0]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for seed in range(EPISODES):
                # An environment that comes with a hook need not be able to step.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    self._play(twin, names, actions, seed)

    def changes(self, envs: Sequence[Any]) -> Changes:
        """What varied, as slots of the given environments, which are built like the one played."""
        changes = Changes()
        for env in envs:
            holders = dict(_holders(env))
            for place, forms in self._seen.items():
                appears = self._looks[place] < self._count and place[0] == ""
                if (len(forms) > 1 or appears) and place[0] in holders:
                    slot = Slot(id(holders[place[0]]), place[1])
                    for form in [*forms.values(), *[form_of(ABSENT)] * appears]:
                        changes.add(slot, form)
                    if len(self._at_reset[place]) > 1:
                        changes.by_reset.add(slot)
        return changes

    def _play(self, twin: Any, names: Sequence[str], actions: Sequence[Any], seed: int) -> None:
        def values() -> list[Any]:
            return [value_at(name, twin.unwrapped) for name in names]

        def state() -> Floats:
            return np.concatenate([as_state(value) for value in values()] or [np.empty(0)])

        twin.reset(seed=seed)
        self._look(twin, at_reset=True)
        own, rng = generators.find_generators(twin), np.random.default_rng(seed)
        action = int(rng.integers(len(actions)))
        for step in range(1, STEPS + 1):
            self.forms[tuple(form_of(value, True) for value in values())] = None
            action = (
                int(rng.integers(len(actions))) if rng.random() < 2.0 ** -(seed % 4) else action
            )
            before, key = state(), len(self.steps)
            generators.reseed(own, [key])
            given = actions[action]
            _, reward, terminated, truncated, _ = twin.step(
                given.copy() if np.ndim(given) else given
            )
            ended, gain = bool(terminated or truncated), float(np.ravel(reward)[0])
            self.steps.append(
                RealStep(before, action, key, state(), gain, bool(terminated), ended, False)
            )
            if ended:
                return
            if step in _WATCHED_STEPS:
                self._look(twin)

    def _look(self, env: Any, at_reset: bool = False) -> None:
        self._count += 1
        for way, holder in _holders(env):
            for name, value in _held(holder).items():
                text = repr(contents(value, lambda other: type(other).__name__))
                if text not in self._seen[way, name]:
                    self._seen[way, name][text] = form_of(value)
                self._looks[way, name] += 1
                if at_reset:
                    self._at_reset[way, name].add(text)


def _held(holder: Any) -> dict[str, Any]:
    if isinstance(holder, dict | type):  # A module's globals, or a class.
        own = holder if isinstance(holder, dict) else vars(holder)
        return {k: v for k, v in own.items() if isinstance(v, int | float) and k[:2] != "__"}
    return {name: value for name, value in attributes(holder).items() if name not in _IGNORED}


def _holders(env: Any) -> Iterator[tuple[str, Any]]:
    """The objects of the user's own classes that an environment holds, and the way to each."""
    for kind in filter(is_own_class, type(env.unwrapped).__mro__):
        yield kind.__qualname__, kind
        if kind.__module__ in sys.modules:
            yield f"module {kind.__module__}", vars(sys.modules[kind.__module__])
    pending: list[tuple[str, Any]] = [("", env)]
    seen: set[int] = set()
    for way, value in pending:
        if id(value) in seen or len(seen) > _MOST_HOLDERS or isinstance(value, gym.Space):
            continue
        if isinstance(value, list | tuple | dict):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            pending += [
                (f"{way}[{key!r}]", x) for key, x in entries if not isinstance(x, int | float)
            ]
        elif is_own_class(type(value)) or type(value) is SimpleNamespace:
            yield way, value
            pending += [(f"{way}.{name}", part) for name, part in _held(value).items()]
        else:
            continue
        seen.add(id(value))
