"""Episodes that step together: natively for a compiled model, or as copies of any environment."""

import contextlib
import copy
import itertools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import draw
from shieldgym.models.steps import Steps
from shieldgym.reading import generators
from shieldgym.reading.env_names import short_name
from shieldgym.reading.layers import Env, layers, reset
from shieldgym.reading.private_copy import private_copy
from shieldgym.reading.state import StateSource, as_state, state_reader
from shieldgym.registration import BUILT_IN
from shieldgym.wrappers.choices import Choices

_TRANSPARENT = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, gym.wrappers.TimeLimit)


class Episodes(Protocol):
    """The runs of a batch that are still going."""

    states: Floats

    def observations(self) -> Any: ...
    def own_masks(self) -> Bools | None: ...
    def step(self, columns: Ints) -> tuple[Steps, Bools | bool]:
        """Take an action in each. Also returns which are truncated."""

    def keep(self, which: Bools) -> None: ...
    def restart(self, which: Bools) -> None: ...
    def infos(self) -> Sequence[dict[str, Any]]: ...
    def close(self) -> None: ...


def is_native(env: Env) -> bool:
    """Whether the environment is a compiled model that no wrapper changes."""
    *wrappers, core = layers(env)
    plain = all(type(wrapper) in _TRANSPARENT for wrapper in wrappers)
    return (
        plain and type(core).step is CompiledModel.step and type(core).reset is CompiledModel.reset
    )


def step_limit(env: Env) -> int | None:
    """The most steps in an episode, if the environment has a limit."""
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, gym.wrappers.TimeLimit)]
    if not limits and (name := short_name(env)):
        return BUILT_IN[name].max_episode_steps
    return min(limits, default=None)


class NativeEpisodes:
    """Episodes of a compiled model, as arrays."""

    def __init__(self, model: Any, count: int, key: Sequence[int]) -> None:
        self._model: CompiledModel = model
        self._rng = np.random.default_rng(key)
        self.states = self._model.starts(self._rng, count)
        self._times = np.zeros(count)

    def observations(self) -> Any:
        return self.states.astype(np.float32)

    def own_masks(self) -> Bools | None:
        return None

    def step(self, columns: Ints) -> tuple[Steps, Bools | bool]:
        noise = draw(self._model.disturbances, self._rng, len(columns))
        steps = self._model.play(self.states, columns, noise)
        self.states = steps.states
        self._times += steps.durations
        return steps, self._times >= self._model.max_time

    def keep(self, which: Bools) -> None:
        self.states, self._times = self.states[which], self._times[which]

    def restart(self, which: Bools) -> None:
        self.states = self.states.copy()
        self.states[which] = self._model.starts(self._rng, int(which.sum()))
        self._times[which] = 0.0

    def infos(self) -> Sequence[dict[str, Any]]:
        return ()

    def close(self) -> None:
        pass


class _Spy:
    """Notes what a private environment's own ``step`` returns, since the property is about that."""

    def __init__(self, core: Any) -> None:
        self.last = (0.0, False)
        self._step, core.step = core.step, self

    def __call__(self, action: Any) -> Any:
        result = self._step(action)
        self.last = np.asarray(result[1]).item(), bool(result[2])
        return result


class PlainEpisodes:
    """Episodes of any environment, each in its own copy. The cost is minus the reward."""

    def __init__(self, envs: list[Env], seeds: list[int], choices: Choices, state: StateSource):
        self.envs, self._choices = envs, choices
        self._spies = [_Spy(env.unwrapped) for env in envs]
        resets = [reset(env, seed) for env, seed in zip(envs, seeds, strict=True)]
        self._observations, self._infos = map(list, zip(*resets, strict=True))
        self._read = state_reader(envs[0].unwrapped, state)
        self.states = self._true_states()

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, env: Env, count: int, key: Sequence[int], choices: Choices, state: StateSource
    ) -> Iterator["PlainEpisodes"]:
        """``count`` episodes in which every random generator depends on ``key`` alone."""
        envs = [private_copy(env) for _ in range(count)]
        seeds = np.random.default_rng(key).integers(2**62, size=count).tolist()
        with generators.seeded(generators.find_generators(envs), key):
            yield cls(envs, seeds, choices, state)

    @classmethod
    def lasting(
        cls, env: Env, count: int, key: Sequence[int], choices: Choices, state: StateSource
    ) -> "PlainEpisodes":
        """Like `opened`, but the process's own generators are left alone, so no block ends it."""
        envs = [private_copy(env) for _ in range(count)]
        seeds = np.random.default_rng(key).integers(2**62, size=count).tolist()
        # Copies start with equal generators, and `reset` seeds only Gymnasium's own.
        for twin, seed in zip(envs, seeds, strict=True):
            found = generators.find_generators(twin)
            generators.reseed([own for own in found if not isinstance(own, ModuleType)], [seed])
        return cls(envs, seeds, choices, state)

    def observations(self) -> Any:
        space = self.envs[0].observation_space
        batch: Any = create_empty_array(space, len(self.envs))
        return concatenate(space, self._observations, batch)

    def own_masks(self) -> Bools | None:
        if self.envs[0].has_wrapper_attr("action_masks"):
            own = [env.get_wrapper_attr("action_masks")() for env in self.envs]
        elif all("action_mask" in info for info in self._infos):
            own = [info["action_mask"] for info in self._infos]
        else:
            return None
        return np.vstack([self._choices.own_masks(mask, 1) for mask in own])

    def step(self, columns: Ints) -> tuple[Steps, Bools | bool]:
        actions = [copy.copy(self._choices.env_actions[column]) for column in columns.tolist()]
        results = [env.step(action) for env, action in zip(self.envs, actions, strict=True)]
        self._observations, reward, terminated, truncated, self._infos = map(
            list, zip(*results, strict=True)
        )
        self.states = self._true_states()
        rewards = np.array(reward, dtype=np.float64).ravel()
        costs = 0.0 - rewards
        if isinstance(self.envs[0].unwrapped, CompiledModel):
            costs = np.array([info["cost"] for info in self._infos])
        unsafe = np.array([info.get("unsafe", False) for info in self._infos], bool)
        own_rewards, own_ends = np.array([spy.last for spy in self._spies], np.float64).T
        ended, unwrapped = np.array(terminated, bool), (own_rewards, own_ends != 0)
        steps = Steps(self.states, costs, rewards, unsafe, ended, 1.0, unwrapped)
        return steps, np.array(truncated, bool)

    def keep(self, which: Bools) -> None:
        self.states = self.states[which]
        columns: list[list[Any]] = [self.envs, self._spies, self._observations, self._infos]
        self.envs, self._spies, self._observations, self._infos = (
            list(itertools.compress(entries, which)) for entries in columns
        )

    def restart(self, which: Bools) -> None:
        for index in np.flatnonzero(which):
            self._observations[index], self._infos[index] = self.envs[index].reset()
        self.states = self._true_states()

    def infos(self) -> Sequence[dict[str, Any]]:
        return self._infos

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _true_states(self) -> Floats:
        return np.array([as_state(self._read(env.unwrapped)) for env in self.envs])
