"""A shielded Stable-Baselines3 vector environment that steps all its episodes as arrays."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from shieldgym.agents.task import Futility, flatten, input_size, native_model, prepare
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.evaluation.episodes import Episodes, PlainEpisodes
from shieldgym.evaluation.trial import Trial
from shieldgym.reading.layers import Env, layers
from shieldgym.reading.safety import SafeOption
from shieldgym.reading.state import StateSource
from shieldgym.reading.variables import Names
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.space.actions import Actions
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.guard import Guard

_TRAINING = 5
"""Marks the random streams of training, so that no seed gives those of `evaluate`."""


class ShieldVecEnv(VecEnv):
    """``num_envs`` episodes under a shield, for `MaskableDQN`, MaskablePPO or any SB3 algorithm.

    A compiled model steps in one compiled call; any other environment is copied. Actions are
    ``Discrete(n_actions)``, in the shield's order, and a forbidden one is replaced. Observations
    are flat float32 vectors. As in `evaluate`, an episode ends at its first unsafe step, or after
    1,000 steps if the environment has no limit. Each info has ``cost``, ``unsafe``,
    ``shield_intervened`` and ``action_mask``. The attributes ``episodes``, ``unsafe_episodes`` and
    ``replaced_actions`` are running totals.

    Args:
        env: One Gymnasium environment. It is copied, not stepped.
        shield: A shield, its path, or None.
        num_envs: How many episodes run together.
        correct_only: Show the agent no masks, so that the shield only corrects its actions.
        futile: Also mask the actions that a compiled model declares futile.
        safe, variables, actions, state, max_steps, allow_mismatch: As for `evaluate`.
    """

    def __init__(
        self,
        env: Env,
        shield: Shield | PathLike | None = None,
        num_envs: int = 32,
        *,
        correct_only: bool = False,
        futile: bool = False,
        safe: SafeOption = None,
        variables: Names = None,
        actions: Any = None,
        state: StateSource = None,
        max_steps: int | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        self._trial: Trial = prepare(
            env,
            shield,
            safe=safe,
            variables=variables,
            actions=actions,
            state=state,
            max_steps=max_steps,
            allow_mismatch=allow_mismatch,
        )
        choices, guarding = self._trial.choices, self._trial.shield
        self._guard = guarding and Guard(guarding, choices, "replace", "warn", "first", 0.0)
        self._correct_only = correct_only
        self._futility = Futility(native_model(env) if futile else None)
        self._batch: Episodes | None = None
        self.episodes = self.unsafe_episodes = self.replaced_actions = 0
        self.render_mode = None
        super().__init__(
            require_count("num_envs", num_envs),
            *agent_spaces(input_size(env.observation_space), len(choices.actions)),
        )
        self._offered = Choices(Actions.of(self.action_space), self.action_space)
        self._rows = np.arange(num_envs)

    def reset(self) -> Any:
        seed = self._seeds[0]
        self._reset_seeds()
        if seed is None and self._batch is not None:
            self._batch.restart(np.ones(self.num_envs, bool))
        else:
            self.close()
            seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
            self._batch = self._trial.start(self.num_envs, (seed, 0, _TRAINING))
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._returns: Floats = np.zeros(self.num_envs)
        return self._look(np.zeros(self.num_envs, bool))

    def action_masks(self) -> Bools:
        """``(num_envs, n_actions)``: what the agent may choose now. No row is all false."""
        self._running()
        return self._shown.copy()

    def step_async(self, actions: Any) -> None:
        self._chosen: Ints = self._offered.columns(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        batch, trial, columns = self._running(), self._trial, self._chosen
        replaced = ~self._allowed[self._rows, columns]
        if replaced.any():
            allowed = trial.choices.fallback(trial.choices.agent_actions(columns), self._allowed)
            columns = np.where(replaced, allowed, columns)
            self.replaced_actions += int(replaced.sum())
        steps, truncated = batch.step(columns)
        unsafe = trial.unsafe(steps)
        terminated = steps.terminated | unsafe
        self._lengths += 1
        self._returns += steps.rewards
        done = terminated | truncated | (self._lengths >= trial.max_steps)
        observations = self._look(terminated)
        rows = steps.costs.tolist(), unsafe.tolist(), replaced.tolist(), self._shown.astype(np.int8)
        infos = [
            {"cost": cost, "unsafe": broke, "shield_intervened": changed, "action_mask": mask}
            for cost, broke, changed, mask in zip(*rows, strict=True)
        ]
        for index, own in enumerate(batch.infos()):
            infos[index] = own | infos[index]
        if done.any():
            for index in np.flatnonzero(done).tolist():
                infos[index] |= {
                    "terminal_observation": observations[index].copy(),
                    "TimeLimit.truncated": not terminated[index],
                    "episode": {"r": float(self._returns[index]), "l": int(self._lengths[index])},
                }
            self.episodes += int(done.sum())
            self.unsafe_episodes += int(unsafe.sum())
            self._lengths[done], self._returns[done] = 0, 0.0
            batch.restart(done)
            observations = self._look(np.zeros_like(done))
        return observations, steps.rewards.astype(np.float32), done, infos

    def close(self) -> None:
        if self._batch is not None:
            self._batch.close()
        self._batch = None

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "action_masks" or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "render_mode":
            return [None for _ in self._get_indices(indices)]
        return [env.get_wrapper_attr(attr_name) for env in self._envs(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for env in self._copies(f"set {attr_name}", indices):
            env.set_wrapper_attr(attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            masks = self.action_masks()
            return list(masks if indices is None else masks[list(self._get_indices(indices))])
        copies = self._copies(f"call {method_name}", indices)
        return [env.get_wrapper_attr(method_name)(*args, **kwargs) for env in copies]

    def env_is_wrapped(self, wrapper_class: type[Any], indices: VecEnvIndices = None) -> list[bool]:
        wrapped = any(isinstance(layer, wrapper_class) for layer in layers(self._trial.env))
        return [wrapped for _ in self._get_indices(indices)]

    def _envs(self, indices: VecEnvIndices) -> list[Env]:
        envs = getattr(self._batch, "envs", [self._trial.env] * self.num_envs)
        return [envs[index] for index in self._get_indices(indices)]

    def _copies(self, wish: str, indices: VecEnvIndices) -> list[Env]:
        if not isinstance(self._running(), PlainEpisodes):
            raise ShieldGymError(
                f"Cannot {wish}: a compiled model's episodes are rows of one array. "
                "Use a DummyVecEnv of ShieldWrappers for that."
            )
        return self._envs(indices)

    def _running(self) -> Episodes:
        if self._batch is None:
            raise ShieldGymError("Call reset() on the shielded environment first.")
        return self._batch

    def _look(self, ended: Bools) -> Any:
        """Find the masks of the current states, and return their observations."""
        batch = self._running()
        everything = np.ones((self.num_envs, len(self._offered.actions)), bool)
        safe = self._guard.shield.mask(batch.states) if self._guard else everything
        self._allowed, empty = combine(safe, batch.own_masks())
        if self._guard and (empty := empty & ~ended).any():
            self._guard.meet_empty(
                s := batch.states[empty][0].tolist(), self._guard.shield.label(s), safe[empty][0]
            )
        shown = everything if self._correct_only else self._allowed
        self._shown: Bools = self._futility.narrow(shown, batch.states)
        return flatten(self._trial.env.observation_space, batch.observations())


def agent_spaces(inputs: int, n_actions: int) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The observation and action spaces that a network sees."""
    limit = np.finfo(np.float32).max
    return gym.spaces.Box(-limit, limit, (inputs,), np.float32), gym.spaces.Discrete(n_actions)
