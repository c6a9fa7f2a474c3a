"""Runs of a private copy of the user's environment, through its wrappers and its own ``reset``."""

import contextlib
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Floats
from shieldgym.checks.runs import HUGGING, RANDOM, STUBBORN, Runs, horizon_of
from shieldgym.errors import ShieldGymError
from shieldgym.reading import generators
from shieldgym.reading.environment import Environment
from shieldgym.reading.layers import Env, layers
from shieldgym.reading.state import as_state, state_reader
from shieldgym.reading.ways_in import find_hook
from shieldgym.reading.wrapped_copy import wrapped_copy
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices

_CURIOUS = 2.0
"""This policy takes the action that it has tried least in a state of whole numbers."""
_LONGEST, _UNLIMITED, _SHORT = 2000, 1000, 60
_STEPS_ASTRAY = 50
"""How long a run goes on in states that allow nothing, to see whether it becomes unsafe."""


class Tap:
    """Stands in for a layer's ``step``, and keeps each call's action, reward and ending."""

    def __init__(self, layer: Any) -> None:
        self._step, layer.step = layer.step, self
        self.calls: list[tuple[Any, Any, Any]] = []

    def __call__(self, action: Any) -> Any:
        result = self._step(action)
        self.calls.append((action, result[1], result[2]))
        return result


class Player:
    """Plays episodes of a copy. Each depends only on its number and its actions."""

    def __init__(self, environment: Environment, seed: int) -> None:
        self.env: Any = wrapped_copy(environment.real)
        self.core, self._source = self.env.unwrapped, environment.options.state
        self.actions = environment.simulator.actions.for_env(self.core.action_space)
        self.tap = Tap(find_hook(self.env)[0])
        self._seed, self._generators = seed, generators.find_generators(self.env)

    def private(self) -> contextlib.AbstractContextManager[None]:
        """Play within this block, which leaves the process's random generators as they were."""
        return generators.seeded(self._generators, [self._seed])

    def reset(self, number: int) -> tuple[list[float], dict[str, Any]]:
        generators.reseed(self._generators, [self._seed, number])
        _, info = self.env.reset(seed=(self._seed * 7919 + number) % 2**31)
        self._read = state_reader(self.core, self._source)
        return self.state(), info

    def state(self) -> list[float]:
        values: list[float] = as_state(self._read(self.core)).tolist()
        return values

    def step(self, action: int) -> tuple[float, bool, bool, dict[str, Any]]:
        """The reward and the ending that the rule reads, whether the episode is over, and info."""
        self.tap.calls.clear()
        value = self.actions[action]
        result = self.env.step(value if type(value) is int else value.copy())
        _, reward, terminated = self.tap.calls[-1] if self.tap.calls else result[:3]
        reward = float(reward) if isinstance(reward, int | float) else _number(reward)
        return reward, bool(terminated), bool(result[2] or result[3]), result[4]

    def replay(self, number: int, actions: Sequence[int]) -> list[float]:
        self.reset(number)
        for action in actions:
            self.step(action)
        return self.state()


class RealRuns:
    """Runs under a shield, or with none. A failure of the environment ends them early."""

    def __init__(self, environment: Environment, shield: Shield | None, seed: int) -> None:
        self._player, self._shield = Player(environment, seed), shield
        simulator, env = environment.simulator, self._player.env
        self._size, self._limit = len(simulator.variables), _time_limit(environment.real)
        self._choices = Choices(simulator.actions, env.unwrapped.action_space)
        self._own_masks = None
        if env.has_wrapper_attr("action_masks"):
            self._own_masks = env.get_wrapper_attr("action_masks")
        self._rng, self._tried = random.Random(seed), dict[Any, list[int]]()
        self._everything = [True] * len(simulator.actions)
        self._masks = [] if shield is None else shield.masks.tolist()
        self._rows: list[tuple[Any, ...]] = []
        self.error: Exception | None = None
        self.last: tuple[list[float], int] | None = None
        """The state and the action of the step that failed."""

    def play(self, budget: int) -> Runs:
        """Whole episodes for half of the steps, and then short ones, to meet many resets."""
        policies = itertools.cycle([HUGGING, RANDOM, STUBBORN, _CURIOUS])
        spent = 0
        with self._player.private():
            for number in itertools.count():
                length = self._limit if spent < budget * 0.6 else min(self._limit, _SHORT)
                length = horizon_of(self._shield) or length
                try:
                    episode = self._episode(number, next(policies))
                    self._rows += itertools.islice(episode, min(length, budget - spent))
                except Exception as error:
                    self.error = error
                    break
                # A reset counts as a few steps, so episodes that end at once use the budget too.
                if (spent := len(self._rows) + 4 * (number + 1)) >= budget:
                    break
        columns = list(zip(*self._rows, strict=True)) or [()] * len(Runs._fields)
        kinds = (np.int64, float, np.int64, float, float, bool, bool, bool, bool)
        runs = Runs._make(map(np.array, columns, kinds))
        shape = len(runs.run), self._size
        return runs._replace(before=runs.before.reshape(shape), after=runs.after.reshape(shape))

    def _episode(self, number: int, policy: float) -> Iterator[tuple[Any, ...]]:
        player, shield, self.last = self._player, self._shield, None
        state, info = player.reset(number)
        memory = shield.start_memory()[None] if shield and shield.frame.memory else None
        label, mask = self._look(state, memory)
        ranks, astray, over = self._ranking(number // 4), 0, not any(mask)
        while not over and astray < _STEPS_ASTRAY:
            if policy == _CURIOUS:
                key = tuple(x for x in state if x.is_integer())
                tries = self._tried.setdefault(key, [0] * len(mask))
                ranks = sorted(self._ranking(), key=tries.__getitem__)
            elif self._rng.random() < policy:
                ranks = self._ranking()
            options = self._within_own(mask if any(mask) else self._everything, info)
            action = next(a for a in ranks if options[a])
            if policy == _CURIOUS:
                tries[action] += 1
            elif policy == STUBBORN and action != ranks[0]:
                ranks = [action, *(a for a in ranks if a != action)]
            self.last = state, action
            reward, terminated, over, info = player.step(action)
            before, state = state, player.state()
            taken = before, action, state, reward, terminated
            began = mask[action] and label >= 0, label == -2
            if shield is not None and memory is not None:
                step = Step._make(np.array([part]) for part in taken)
                memory = shield.advance(memory, np.array([label]), step)
            label, mask = self._look(state, memory)
            astray += (stranded := not any(mask))
            over = over or label == -1
            yield number, *taken, *began, stranded and not terminated

    def _ranking(self, favourite: int | None = None) -> list[int]:
        ranks = list(range(len(self._everything)))
        self._rng.shuffle(ranks)
        if favourite is not None:
            ranks.sort(key=lambda action: action != favourite % len(self._everything))
        return ranks

    def _look(self, state: list[float], memory: Floats | None) -> tuple[int, list[bool]]:
        if len(state) != self._size:
            raise ShieldGymError(f"The state has {len(state)} entries, not {self._size}")
        if self._shield is None:
            return 0, self._everything
        if memory is None:
            label = self._shield.label(state)
            return label, self._masks[label]
        labels, masks = self._shield.look(np.array([state]), memory)
        return int(labels[0]), masks[0].tolist()

    def _within_own(self, mask: list[bool], info: dict[str, Any]) -> list[bool]:
        """As in the wrapper, the environment's own mask narrows the choice where it can."""
        own = self._own_masks() if self._own_masks else (info or {}).get("action_mask")
        if own is None:
            return mask
        both: list[bool] = (self._choices.own_masks(own, 1)[0] & mask).tolist()
        return both if any(both) else mask


def _time_limit(env: Env) -> int:
    limits = [x._max_episode_steps for x in layers(env) if isinstance(x, gym.wrappers.TimeLimit)]
    return min(*limits, _LONGEST) if limits else _UNLIMITED


def _number(reward: Any) -> float:
    return float(np.ravel(reward)[0]) if np.size(reward) == 1 else math.nan
