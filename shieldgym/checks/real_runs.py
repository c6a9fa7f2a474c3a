"""Runs of a private copy of the user's environment, through its wrappers and its own ``reset``."""

import contextlib
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.environment import Environment
from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.private_copy import wrapped_copy
from shieldgym.adapters.simulator_choice import find_hook
from shieldgym.adapters.state import as_state, state_reader
from shieldgym.checks.step_log import HUGGING, RANDOM, STUBBORN, StepLog
from shieldgym.errors import ShieldGymError
from shieldgym.rollouts.runs import NoShield
from shieldgym.shields.base import Shield
from shieldgym.spec.action_ranges import draw_shares
from shieldgym.spec.rules.info import info_number
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.memory import as_reward
from shieldgym.wrappers.single_guard import single_guard_for
from shieldgym.wrappers.step_recorder import StepRecorder

_CURIOUS = 2.0
"""This policy takes the action that it has tried least in a state of whole numbers."""
LONGEST, _UNLIMITED, _SHORT = 2000, 1000, 60
_STEPS_ASTRAY = 50
"""How long a run goes on in states that allow nothing, to see whether it becomes unsafe."""


class Player:
    """Plays episodes of a copy. Each depends only on its number and its actions."""

    def __init__(self, environment: Environment, seed: int) -> None:
        self.env: Any = wrapped_copy(environment.real)
        self.core, self._source = self.env.unwrapped, environment.options.state
        self.actions = environment.simulator.actions.for_env(self.core.action_space)
        self._ranges = environment.simulator.actions.ranges
        self.shares: list[float] = []
        """Where in its range the last action was."""
        self.reported: Any = None
        """The info of the last step, as the rule reads it."""
        self.host = find_hook(self.env)[0]
        """The layer whose steps the model stands for."""
        self._seed, self._generators = seed, generators.find_generators(self.env)

    def private(self) -> contextlib.AbstractContextManager[None]:
        """Play within this block, which leaves the process's random generators as they were."""
        return generators.seeded(self._generators, [self._seed])

    def reset(self, number: int) -> tuple[list[float], dict[str, Any]]:
        generators.reseed(self._generators, [self._seed, number])
        _, info = self.env.reset(seed=(self._seed * 7919 + number) % 2**31)
        self._read, self._final = state_reader(self.core, self._source), list[float]()
        if self._ranges is not None:
            self._rng, self.shares = np.random.default_rng([self._seed, number]), []
            self._restless = (RANDOM, STUBBORN, HUGGING)[number % 3]
        return self.state(), info

    def recorder(self, layer: Env) -> StepRecorder:
        return StepRecorder(layer, self._read)

    def state(self) -> list[float]:
        """The present state; or the episode's last one, if a wrapper has begun another."""
        return self._final or as_state(self._read(self.core)).tolist()

    def step(self, action: int) -> tuple[float, bool, bool, dict[str, Any]]:
        """The reward and the ending that the rule reads, whether the episode is over, and info."""
        value = self._value(action)
        if self.host is self.env:
            _, reward, terminated = (result := self.env.step(value))[:3]
            self.reported = result[4]
        else:
            with self.recorder(self.host) as recorder:
                result = self.env.step(value)
            reward, terminated = recorder.moves[-1][3:5] if recorder.moves else result[1:3]
            self.reported = recorder.moves[-1].info if recorder.moves else result[4]
            if recorder.was_reset and recorder.moves:
                self._final = recorder.moves[-1].after.tolist()
        reward = float(reward) if isinstance(reward, int | float) else as_reward(reward)
        return reward, bool(terminated), bool(result[2] or result[3] or self._final), result[4]

    def _value(self, action: int) -> Any:
        """An action for the environment. Some episodes keep to one end of every range."""
        value = self.actions[action]
        if self._ranges is None:
            return value if type(value) is int else value.copy()
        if not self.shares or self._rng.random() < self._restless:
            self.shares = draw_shares(self._rng, 1, self._ranges.size)[0].tolist()
        return self._ranges.at(action, self.shares).reshape(value.shape)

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
        choices = Choices(simulator.actions, env.unwrapped.action_space)
        guarding = shield or NoShield(simulator.variables, len(simulator.actions))
        self._guard = single_guard_for(guarding, Enforcement(guarding, choices).relaxed(), env)
        self._own_masks = None
        if env.has_wrapper_attr("action_masks"):
            self._own_masks = env.get_wrapper_attr("action_masks")
        self._rng, self._tried = random.Random(seed), dict[Any, list[int]]()
        self._n_actions, self._info_names = len(simulator.actions), simulator.info_names
        self._rows: list[tuple[Any, ...]] = []
        self.error: Exception | None = None
        self.last: tuple[list[float], int] | None = None
        """The state and the action of the step that failed."""

    def play(self, budget: int) -> StepLog:
        """Whole episodes for half of the steps, and then short ones, to meet many resets."""
        policies = itertools.cycle([HUGGING, RANDOM, STUBBORN, _CURIOUS])
        spent = 0
        with self._player.private():
            for number in itertools.count():
                length = self._limit if spent < budget * 0.6 else min(self._limit, _SHORT)
                length = (self._shield and self._shield.horizon) or length
                try:
                    episode = self._episode(number, next(policies))
                    self._rows += itertools.islice(episode, min(length, budget - spent))
                except Exception as error:
                    self.error = error
                    break
                # A reset counts as a few steps, so episodes that end at once use the budget too.
                if (spent := len(self._rows) + 4 * (number + 1)) >= budget:
                    break
        return StepLog.of(self._rows, self._size)

    def excursions(self, runs: StepLog, exits: Sequence[int], budget: int) -> Iterator[StepLog]:
        """Repeat runs up to the rows at which they left the grid, and hold one action from there.

        Outside the grid no shield steps in, so a run may take long to come back, and come fast.
        """
        last = self._n_actions - 1
        for held, row in itertools.product(dict.fromkeys([0, last, *range(last)]), exits):
            number, rows = int(runs.run[row]), list[tuple[Any, ...]]()
            opening = runs.actions[runs.run.searchsorted(number) : row + 1].tolist()
            # An environment need not work far outside the grid.
            with self._player.private(), contextlib.suppress(Exception):
                episode = self._episode(number, HUGGING, opening, held)
                rows += itertools.islice(episode, len(opening))
                for step in itertools.islice(episode, LONGEST):
                    rows.append(step)
                    if StepLog(*step).allowed:  # It is back under the shield.
                        break
            yield StepLog.of(rows, self._size)
            if (budget := budget - len(rows) - 1) <= 0:
                return

    def _episode(
        self, number: int, policy: float, opening: Sequence[int] = (), favourite: int | None = None
    ) -> Iterator[tuple[Any, ...]]:
        player, guard, self.last = self._player, self._guard, None
        state, info = player.reset(number)
        guard.start()
        over = self._look(state, info)
        ranks = self._ranking(number // 4 if favourite is None else favourite)
        astray, stranded, given = 0, over, iter(opening)
        while not over and astray < _STEPS_ASTRAY:
            if policy == _CURIOUS:
                key = tuple(x for x in state if x.is_integer())
                tries = self._tried.setdefault(key, [0] * self._n_actions)
                ranks = sorted(self._ranking(), key=tries.__getitem__)
            elif self._rng.random() < policy:
                ranks = self._ranking()
            action = next(filter(guard.mask.item, [*itertools.islice(given, 1), *ranks]))
            if policy == _CURIOUS:
                tries[action] += 1
            elif policy == STUBBORN and action != ranks[0]:
                ranks = [action, *(a for a in ranks if a != action)]
            self.last, outside = (state, action), guard.outside
            began = not (stranded or outside), outside
            reward, terminated, over, info = player.step(action)
            before, state = state, player.state()
            if guard.remembers:
                guard.observe(before, action, state, (reward, terminated, player.reported))
            astray += (stranded := self._look(state, info))
            over = over or (stranded and any(map(math.isnan, state)))
            ahead = stranded and not terminated
            numbers = [info_number(name, player.reported) for name in self._info_names]
            taken = number, before, action, state, reward, terminated
            yield *taken, *began, ahead, player.shares, numbers

    def _ranking(self, favourite: int | None = None) -> list[int]:
        ranks = list(range(self._n_actions))
        self._rng.shuffle(ranks)
        if favourite is not None:
            ranks.sort(key=lambda action: action != favourite % self._n_actions)
        return ranks

    def _look(self, state: list[float], info: dict[str, Any]) -> bool:
        """Show the guard a state, and say whether the shield allows nothing there."""
        if len(state) != self._size:
            raise ShieldGymError(f"The state has {len(state)} entries, not {self._size}")
        own = self._own_masks() if self._own_masks else (info or {}).get("action_mask")
        self._guard.look(state, own)
        return self._guard.empty and not self._guard.allows_any


def _time_limit(env: Env) -> int:
    limits = [x._max_episode_steps for x in layers(env) if isinstance(x, gym.wrappers.TimeLimit)]
    return min(*limits, LONGEST) if limits else _UNLIMITED
