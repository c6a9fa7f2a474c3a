"""A few random episodes of a private copy, which show what changes in an environment."""

import contextlib
import copy
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.inspection.references import Found, Path, Reach, is_instance
from shieldgym.adapters.inspection.values import signature
from shieldgym.adapters.layers import STEP_METHODS, roots_of
from shieldgym.adapters.paths import value_at
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.state import as_state
from shieldgym.arrays import Floats
from shieldgym.tracing.aliases import Alias, aliases_among, overlap
from shieldgym.tracing.forms import Form, form_of
from shieldgym.tracing.hidden import Changes
from shieldgym.tracing.slots import ABSENT, Slot

_EPISODES, _STEPS, _RESETS = 8, 24, 32
_WATCHED_STEPS = (1, 2, 5, _STEPS)
_MOST_VALUES = 40_000
"""Once so many values have been looked at, no resets are made beyond those of the episodes."""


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
    info: Floats | None = None
    """The numbers that the rule reads from its info, if they were kept."""


class Moment(NamedTuple):
    """A point in an episode: its start, or the end of the step with this ``action``."""

    observation: Any
    action: int | None = None
    reward: Any = 0.0
    terminated: bool = False
    ended: bool = False


def episode(
    twin: Any, actions: Sequence[Any], seed: int, steps: int, change: float = 1.0
) -> Iterator[Moment]:
    """Reset a private copy and step it at random. ``change`` is the chance of a new action."""
    rng, action = np.random.default_rng(seed), None
    yield Moment(twin.reset(seed=seed)[0])
    for _ in range(steps if len(actions) else 0):
        if action is None or change == 1 or rng.random() < change:
            action = int(rng.integers(len(actions)))
        observation, reward, terminated, truncated, _ = twin.step(copy.copy(actions[action]))
        ended = bool(terminated or truncated)
        yield Moment(observation, action, reward, bool(terminated), ended)
        if ended:
            return


def reach_of(env: Any, others: Sequence[tuple[Path, Any]] = ()) -> Reach:
    """Every attribute of an environment and its wrappers, and all that their code names."""
    return Reach([*roots_of(env), *others], (*STEP_METHODS, "reset"), _every_attribute)


def _every_attribute(found: Found, named: bool) -> bool:
    return named or found.reference.kind == "attribute"


class Exploration:
    """Compares all that a copy of ``env`` can reach, between real steps and resets.

    Its state is in the attributes ``names``, if there are any. ``others`` are further roots to
    watch, such as a `simulate` function. With no ``actions``, the copy is only reset.
    """

    def __init__(
        self,
        env: Any,
        names: Sequence[str],
        actions: Sequence[Any],
        others: Sequence[tuple[Path, Any]] = (),
    ) -> None:
        self.steps: list[RealStep] = []
        self.forms: dict[tuple[Form, ...], None] = {}
        """Those that the state's attributes had before a step."""
        self.shares_observation = False
        """Whether a step's observation shared memory with something that the copy holds."""
        self.values: defaultdict[Path, dict[Any, Any]] = defaultdict(dict)
        """The values that each path led to, by their signature."""
        self._at_reset: defaultdict[Path, set[Any]] = defaultdict(set)
        self._at_start: dict[Path, Any] = {}
        self._moved: set[Path] = set()
        self._labels: defaultdict[Path, set[str]] = defaultdict(set)
        self._looks: list[dict[Path, set[str]]] = []
        self._on_instance: set[Path] = set()
        self._aliases: set[Any] = set()
        self._names, self._others, self._count = names, others, 0
        self.twin = twin = private_copy(env)
        self._reach: Reach | None = None
        with generators.seeded(generators.find_generators(twin), [0]), np.errstate(all="ignore"):
            for seed in range(_RESETS):
                # An environment that comes with a hook need not be able to step.
                with contextlib.suppress(Exception):
                    if seed < _EPISODES or self._count < _MOST_VALUES:
                        self._play(actions if seed < _EPISODES else (), seed)
        self._note_absences()

    @property
    def changing(self) -> set[Path]:
        """The paths that led to more than one value."""
        return {path for path, values in self.values.items() if len(values) > 1}

    @property
    def redrawn(self) -> set[Path]:
        """The paths to what differed between resets, and what no step was seen to change."""
        return {path for path, own in self._at_reset.items() if len(own) > 1} - self._moved

    def changes(self, envs: Sequence[Any]) -> Changes:
        """What varied, as slots of these environments, which are built like the one explored."""
        changes, changing = Changes(), self.changing
        changes.shares_observation = self.shares_observation
        for env in envs:
            reach = reach_of(env, self._others)
            found = [own for own in reach.found if own.reference.slot is not None]
            slots: dict[Any, Any] = {own.path: own.reference.slot for own in found}
            holders = dict(reach.roots) | {own.path: own.reference.value for own in reach.found}
            for path in sorted(self._on_instance):
                if path[:-1] in holders:
                    slots[path] = Slot(id(holders[path[:-1]]), path[-1])
            for path in sorted(changing & slots.keys()):
                for value in self.values[path].values():
                    changes.add(slots[path], form_of(value))
                if len(self._at_reset[path]) > 1:
                    changes.by_reset.add(slots[path])
            changes.aliases.update(
                aliases_among((x.reference.slot, x.reference.value) for x in found)
            )
            changes.aliases.update(
                Alias(slots[path], nested, slots[other])
                for path, nested, other in self._aliases
                if path in slots and other in slots and slots[path] != slots[other]
            )
        return changes

    def _play(self, actions: Sequence[Any], seed: int) -> None:
        twin, before = self.twin, np.empty(0)
        own = None
        for number, moment in enumerate(episode(twin, actions, seed, _STEPS, 2.0 ** -(seed % 4))):
            values = [value_at(name, twin.unwrapped) for name in self._names]
            state = np.concatenate([as_state(value) for value in values] or [np.empty(0)])
            if moment.action is not None:
                reward, ends = float(np.ravel(moment.reward)[0]), (moment.terminated, moment.ended)
                step = before, moment.action, len(self.steps), state, reward, *ends, False
                self.steps.append(RealStep(*step))
            if moment.ended:
                return
            if not number or number in _WATCHED_STEPS:
                self._look(moment, with_aliases=seed < 2)
            if len(actions):
                self.forms[tuple(form_of(value, True) for value in values)] = None
                own = own or generators.find_generators(twin)
                before = state
                generators.reseed(own, [len(self.steps)])

    def _look(self, moment: Moment, with_aliases: bool) -> None:
        if self._reach is None or with_aliases:
            self._reach = reach_of(self.twin, self._others)
        held: dict[Path, set[str]] = defaultdict(set)
        slots = [x for x in self._reach.walk(self._reach.roots) if x.reference.slot is not None]
        for path, holder, reference in slots:
            key = signature(reference.value)
            if key not in self.values[path]:
                self.values[path][key] = _as_it_is(reference.value)
            if moment.action is None:
                self._at_reset[path].add(key)
                self._at_start[path] = key
            elif self._at_start.get(path) != key:
                self._moved.add(path)
            if reference.kind == "attribute":
                self._on_instance.add(path)
            if is_instance(holder):
                held[path[:-1]].add(path[-1])
                cached = isinstance(getattr(type(holder), path[-1], None), cached_property)
                if not cached:
                    self._labels[path[:-1]].add(path[-1])
                elif reference.kind == "member":  # To fill a cache is no change.
                    del self.values[path][key]
                    self._at_reset[path].discard(key)
        self._looks.append(held)
        self._count += len(slots)
        if with_aliases:
            self._aliases.update(aliases_among((x.path, x.reference.value) for x in slots))
            values = [x.reference.value for x in slots]
            self.shares_observation |= overlap(moment.observation, values)

    def _note_absences(self) -> None:
        """An attribute that an object had at some times and not at others has changed too."""
        for held in self._looks:
            for holder, labels in held.items():
                for label in self._labels[holder] - labels:
                    if (*holder, label) in self._on_instance:
                        self.values[(*holder, label)][ABSENT] = ABSENT


def _as_it_is(value: Any) -> Any:
    """A container as it is now, since later steps may change it in place."""
    return copy.copy(value) if type(value) in (list, dict, set, deque) else value
