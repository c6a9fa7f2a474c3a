"""Episodes of any environment, as copies of it that step one after another."""

import contextlib
import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env, layers, reset
from shieldgym.adapters.state import StateSource, as_state, state_reader
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.steps import Steps
from shieldgym.rollouts.copies import copies, part_ways
from shieldgym.rollouts.episodes import Options, Played
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.memory import ALL
from shieldgym.wrappers.single import ShieldWrapper
from shieldgym.wrappers.step_recorder import Recorded, StepRecorder, is_bare, recording


class PlainEpisodes:
    """Episodes of any environment, each in its own copy. The cost is minus the reward."""

    states: Floats
    first_reset = Recorded()
    _costs: Floats | None = None

    def __init__(self, envs: list[Env], seeds: list[int], choices: Choices, state: StateSource):
        self.envs, self._choices = envs, choices
        recorders = [StepRecorder.for_reset(env.unwrapped, state) for env in envs]
        with recording(recorders):
            resets = [reset(env, seed) for env, seed in zip(envs, seeds, strict=True)]
        self.first_reset = Recorded.of(recorders, choices)
        self._observations, self._infos = map(list, zip(*resets, strict=True))
        self._read = state_reader(envs[0].unwrapped, state)
        self.refresh()

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, env: Env, count: int, key: Sequence[int], choices: Choices, state: StateSource
    ) -> Iterator["PlainEpisodes"]:
        """``count`` episodes in which every random generator depends on ``key`` alone."""
        envs, seeds = copies(env, count, key)
        with generators.seeded(generators.find_generators(envs), key):
            yield cls(envs, seeds, choices, state)

    @classmethod
    def lasting(
        cls, env: Env, count: int, key: Sequence[int], choices: Choices, state: StateSource
    ) -> "PlainEpisodes":
        """Like `opened`, but the process's own generators are left alone, so no block ends it."""
        envs, seeds = copies(env, count, key)
        part_ways(envs, seeds)
        return cls(envs, seeds, choices, state)

    @property
    def reports_costs(self) -> bool:
        return isinstance(self.envs[0].unwrapped, CompiledModel)

    def observations(self) -> Any:
        space = self.envs[0].observation_space
        batch: Any = create_empty_array(space, len(self.envs))
        return concatenate(space, self._observations, batch)

    def each_observation(self) -> Sequence[Any]:
        return self._observations

    def own_masks(self) -> Bools | None:
        first = self.envs[0]
        if first.has_wrapper_attr("action_masks"):
            own = [env.get_wrapper_attr("action_masks")() for env in self.envs]
        elif all("action_mask" in info for info in self._infos):
            own = [info["action_mask"] for info in self._infos]
        else:
            return None
        if shield_layer(first) is not None:
            return np.array(own, bool)
        if self._choices.actions.is_open or first.action_space != first.unwrapped.action_space:
            return np.array([np.hstack(mask) for mask in own], bool)
        return np.vstack([self._choices.own_masks(mask, 1) for mask in own])

    def step(self, columns: Ints | None, actions: Any = None) -> Played:
        direct = actions is not None
        if not direct:
            assert columns is not None
            actions = [copy.copy(self._choices.env_actions[column]) for column in columns.tolist()]
        else:
            actions = _one_each(actions, self.envs[0].action_space, len(self.envs))
        before, bare = self.states, is_bare(self.envs[0])
        if bare and columns is None:  # Before the step, which may change its action in place.
            columns = self._choices.env_columns(actions)
        recorders = [] if bare else [StepRecorder(env.unwrapped, self._read) for env in self.envs]
        shields = (
            [] if bare else [StepRecorder(w, self._read) for w in map(shield_layer, self.envs) if w]
        )
        with recording([*recorders, *shields]):
            results = [env.step(action) for env, action in zip(self.envs, actions, strict=True)]
        steps, truncated = self._gather(results, recorders)
        if bare:
            assert columns is not None
            step = Step(before, columns, steps.states, steps.rewards, steps.terminated, self._infos)
            return Played(steps, truncated, Recorded([(ALL, step)]))
        replaced = [
            sum(move.info["shield_intervened"] for move in recorder.moves) for recorder in shields
        ]
        overs = (steps.terminated | truncated).tolist()
        hides_end = any(map(StepRecorder.hides_end, recorders, overs))
        ends = [
            recorder.moves[-1].after if recorder.moves else was
            for recorder, was in zip(recorders, before, strict=True)
        ]
        moved = (steps.states != ends).any(axis=1)
        counted = np.array(replaced) if shields and direct else None
        return Played(
            steps, truncated, Recorded.of(recorders, self._choices), counted, hides_end, moved
        )

    def keep(self, which: Bools) -> None:
        self.states = self.states[which]
        columns: list[list[Any]] = [self.envs, self._observations, self._infos]
        self.envs, self._observations, self._infos = (
            list(itertools.compress(entries, which)) for entries in columns
        )

    def restart(self, which: Bools, options: Options = None) -> Recorded:
        bare = is_bare(self.envs[0])
        recorders = [] if bare else [StepRecorder(env.unwrapped, self._read) for env in self.envs]
        with recording(recorders):
            for index in np.flatnonzero(which).tolist():
                given: dict[str, Any] = {"options": options[index]} if options else {}
                self._observations[index], self._infos[index] = self.envs[index].reset(**given)
        self.refresh()
        return Recorded((), which) if bare else Recorded.of(recorders, self._choices)

    def refresh(self) -> None:
        self.states = np.array([as_state(self._read(env.unwrapped)) for env in self.envs])

    def info_costs(self) -> Floats | None:
        return self._costs

    def infos(self) -> Sequence[dict[str, Any]]:
        return self._infos

    def picture(self, index: int) -> Any:
        core = self.envs[index].unwrapped
        mode, core.render_mode = core.render_mode, "rgb_array"
        try:
            return core.render()
        finally:
            core.render_mode = mode

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _gather(self, results: list[Any], recorders: list[StepRecorder]) -> tuple[Steps, Bools]:
        name = type(self.envs[0].unwrapped).__name__
        if len(results[0]) != 5:
            raise ShieldGymError(
                f"{name}'s step returns {len(results[0])} values, not Gymnasium's five. Add a "
                "wrapper that returns (observation, reward, terminated, truncated, info)."
            )
        self._observations, reward, terminated, truncated, self._infos = map(
            list, zip(*results, strict=True)
        )
        self.refresh()
        rewards = np.array(reward, dtype=np.float64).ravel()
        if len(rewards) != len(results):
            raise ShieldGymError(
                f"{name}'s reward is a vector. Add a wrapper that makes one number of it."
            )
        unsafe = np.array([info.get("unsafe", False) for info in self._infos], bool)
        reported = [[_cost_in(info)] for info in self._infos]
        for index, recorder in enumerate(
            recorders
        ):  # A repeated action reports only its last step.
            reported[index] += [_cost_in(move.info) for move in recorder.moves[:-1]]
            if self.reports_costs:
                unsafe[index] |= any(move.info["unsafe"] for move in recorder.moves)
        sums = np.array([(own[0] or 0.0) + sum(filter(None, own[1:])) for own in reported])
        self._costs = None if all(own[0] is None for own in reported) else sums
        costs = sums if self.reports_costs else 0.0 - rewards
        steps = Steps(self.states, costs, rewards, unsafe, np.array(terminated, bool), 1.0)
        return steps, np.array(truncated, bool)


def _cost_in(info: dict[str, Any]) -> float | None:
    cost = info.get("cost")
    if isinstance(cost, np.ndarray | np.generic) and cost.size == 1:
        cost = cost.item()
    return float(cost) if isinstance(cost, float | int) else None


def shield_layer(env: Env) -> ShieldWrapper | None:
    """The outermost `ShieldWrapper`, if there is one."""
    return next((layer for layer in layers(env) if isinstance(layer, ShieldWrapper)), None)


def _one_each(actions: Any, space: gym.Space[Any], count: int) -> list[Any]:
    """A policy's answer as ``count`` actions of a space."""
    try:
        if space.shape is None:  # A Dict or a Tuple: a list of them, or Gymnasium's batch.
            rows = actions if isinstance(actions, list) else iterate(batch_space(space), actions)
            return [action for action, _ in zip(rows, range(count), strict=True)]
        given = np.array(actions, space.dtype).reshape(count, *space.shape)
        if isinstance(space, gym.spaces.Discrete):
            if not np.array_equal(given, np.ravel(actions)) or not all(map(space.contains, given)):
                raise ValueError
            return list(given.tolist())
        return list(given)
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"{quoted(actions)} is not a batch of {count} actions of {space}."
        ) from None
