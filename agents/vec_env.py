"""A shielded Stable-Baselines3 vector environment that steps all its episodes as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names
from shieldgym.agents.task import Futility, input_size, native_model, prepare, shows_memory
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.rollouts.experiment import as_gymnasium
from shieldgym.rollouts.plain_episodes import PlainEpisodes
from shieldgym.rollouts.runs import Runs, Tick
from shieldgym.rollouts.traces import picture
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.spec.actions import Actions
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.guards import Guard
from shieldgym.wrappers.observations import flat_space, memory_size, network_inputs

_TRAINING = 5
"""Marks the random streams of training, so that no seed gives those of `evaluate`."""


class ShieldVecEnv(VecEnv):
    """``num_envs`` episodes under a shield, for `MaskableDQN`, MaskablePPO or any SB3 algorithm.

    A compiled model steps in one compiled call; any other environment is copied. Actions are
    ``Discrete(n_actions)``, in the shield's order, and a forbidden one is replaced. Observations
    are flat float32 vectors. As in `evaluate`, an episode ends at its first unsafe step, or after
    1,000 steps if the environment has no limit. Each info has ``cost``, ``unsafe``,
    ``shield_action``, ``shield_intervened`` and ``action_mask``. The attributes ``episodes``,
    ``unsafe_episodes`` and ``replaced_actions`` are running totals. It renders if ``env`` has the
    render mode ``"rgb_array"``.

    With ``continuous``, or under a `PredictiveShield` that takes any point of a `Box`, the actions
    are that `Box`. Otherwise, where a shield's actions are ranges, each runs as its middle.

    Args:
        env: One Gymnasium environment. It is copied, not stepped.
        shield: A shield, its path, or None.
        num_envs: How many episodes run together.
        correct_only: Show the agent no masks, so that the shield only corrects its actions.
        continuous: Offer the environment's `Box` of actions, as SAC needs.
        futile: Also mask the actions that a compiled model declares futile.
        memory_in_observation: End each observation with the shield's memory. By default, only if
            ``env`` is a `ShieldWrapper` that does so.
        safe, variables, actions, state, max_steps, allow_mismatch: As for `evaluate`.
    """

    _wanted: Any = None
    _exposed = False
    """Whether the user has got hold of part of an environment, and so may set its state."""

    def __init__(
        self,
        env: Env,
        shield: Shield | PathLike | None = None,
        num_envs: int = 32,
        *,
        correct_only: bool = False,
        continuous: bool = False,
        futile: bool = False,
        memory_in_observation: bool | None = None,
        safe: SafeOption = None,
        variables: Names = None,
        actions: Any = None,
        state: StateSource = None,
        max_steps: int | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        shield = None if shield is None else as_shield(shield)
        env = as_gymnasium(env, shield)
        options = {"safe": safe, "variables": variables, "actions": actions, "state": state}
        experiment = prepare(
            env, shield, continuous, max_steps=max_steps, allow_mismatch=allow_mismatch, **options
        )
        wanted = shows_memory(env) if memory_in_observation is None else memory_in_observation
        adds_memory = wanted and not shows_memory(experiment.env)
        memory = memory_size(experiment.shield) if adds_memory else 0
        self._experiment = replace(experiment, observed=experiment.shield if memory else None)
        is_open = continuous or experiment.choices.actions.is_open
        self._correct_only = correct_only or is_open
        self._futility = Futility(native_model(env) if futile else None)
        self._runs: Runs | None = None
        self.episodes = self.unsafe_episodes = self.replaced_actions = 0
        self.render_mode = "rgb_array" if env.render_mode == "rgb_array" else None
        inputs = input_size(experiment.env.observation_space) + memory
        spaces = agent_spaces(inputs, len(experiment.choices.actions))
        if is_open:
            spaces = spaces[0], env.unwrapped.action_space
        super().__init__(require_count("num_envs", num_envs), *spaces)
        offered = Actions.open() if is_open else Actions.of(self.action_space)
        self._offered = Choices(offered, self.action_space)
        vars(self)["metadata"]["render_fps"] = env.metadata.get("render_fps") or 30

    @property
    def shield(self) -> Shield | None:
        """The shield that it steps under. A `ShieldCallback` sets it, once it has refitted it."""
        return self._experiment.shield

    @shield.setter
    def shield(self, shield: Shield) -> None:
        self._experiment = self._experiment.under(shield)

    def reset(self) -> Any:
        seed, options = self._seeds[0], self._options
        self._reset_seeds()
        self._reset_options()
        if seed is None and self._runs is not None:
            self._runs.restart(np.ones(self.num_envs, bool))
        else:
            self.close()
            seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
            key = seed, 0, _TRAINING
            episodes = self._experiment.start(self.num_envs, key)
            self._runs = self._experiment.runs(episodes, key, warns=True)
        if any(options):
            self._runs.restart(np.array([*map(bool, options)]), options)
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._returns: Floats = np.zeros(self.num_envs)
        return self._look()

    def action_masks(self) -> Bools:
        """``(num_envs, n_actions)``: what the agent may choose now. No row is all false."""
        self._notice_jumps()
        return self._shown.copy()

    def step_async(self, actions: Any) -> None:
        self._wanted = actions if self._offered.continuous else None
        choices = self._offered if self._wanted is None else self._experiment.choices
        self._chosen: Ints = choices.columns(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        self._notice_jumps()
        runs = self._running()
        tick = runs.step(self._chosen, self._wanted)
        self.replaced_actions += int(tick.replaced.sum())
        unsafe, terminated = tick.unsafe, tick.terminated | tick.unsafe
        self._lengths += 1
        self._returns += tick.rewards
        done = terminated | tick.truncated | (self._lengths >= self._experiment.max_steps)
        observations = self._look()
        columns = tick.costs, unsafe, tick.actions, tick.replaced != 0
        rows = zip(*(c.tolist() for c in columns), self._shown.astype(np.int8), strict=True)
        infos = [
            {
                "cost": cost,
                "unsafe": broke,
                "shield_action": ran,
                "shield_intervened": changed,
                "action_mask": mask,
            }
            for cost, broke, ran, changed, mask in rows
        ]
        if self._wanted is not None:
            for info, point in zip(infos, self._points(tick), strict=True):
                info["shield_action"] = point
        for index, own in enumerate(runs.episodes.infos()):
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
            runs.restart(done)
            observations = self._look()
        return observations, tick.rewards.astype(np.float32), done, infos

    def _points(self, tick: Tick) -> Any:
        """The points of the `Box` that ran."""
        choices = self._experiment.choices
        if tick.points is not None:
            return tick.points
        return (
            np.array(self._wanted) if choices.actions.is_open else choices.env_table()[tick.actions]
        )

    def close(self) -> None:
        if self._runs is not None:
            self._runs.episodes.close()
        self._runs = None

    def get_images(self) -> list[Any]:
        episodes = self._running().episodes
        return [picture(self._experiment.env, episodes, index) for index in range(self.num_envs)]

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == "action_masks" or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "render_mode":
            return [self.render_mode for _ in self._get_indices(indices)]
        if attr_name == "state" and self._runs and self._experiment.is_native:
            return list(self._runs.episodes.states[list(self._get_indices(indices))])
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
        wrapped = any(isinstance(layer, wrapper_class) for layer in layers(self._experiment.env))
        return [wrapped for _ in self._get_indices(indices)]

    def _envs(self, indices: VecEnvIndices) -> list[Env]:
        self._exposed = not self._experiment.is_native
        envs = (self._runs and self._runs.episodes.envs) or [self._experiment.env] * self.num_envs
        return [envs[index] for index in self._get_indices(indices)]

    def _copies(self, wish: str, indices: VecEnvIndices) -> list[Env]:
        if not isinstance(self._running().episodes, PlainEpisodes):
            raise ShieldGymError(
                f"Cannot {wish}: a compiled model's episodes are rows of one array. "
                "Use a DummyVecEnv of ShieldWrappers for that."
            )
        return self._envs(indices)

    def _running(self) -> Runs:
        if self._runs is None:
            raise ShieldGymError("Call reset() on the shielded environment first.")
        return self._runs

    def _notice_jumps(self) -> None:
        runs = self._running()
        if self._exposed and runs.notice_jumps():
            self._look()

    def _look(self) -> Any:
        """Find the masks to show for the current states, and return their observations."""
        runs = self._running()
        states = runs.episodes.states
        size = len(states), len(self._offered.actions)
        shown = np.ones(size, bool) if self._correct_only else runs.masks
        self._shown: Bools = self._futility.narrow(shown, states)
        space = self._experiment.env.observation_space
        return network_inputs(space, runs.episodes.observations(), runs.features())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_trial" in state:  # As releases 1 and 2 pickled it.
            state["_experiment"] = experiment = state.pop("_trial")
            state.pop("_guard", None)
            if "_batch" in state:
                state["_runs"] = (batch := state.pop("_batch")) and experiment.runs(batch, (0,))
        vars(self).update(state)


def guard_of(venv: ShieldVecEnv) -> tuple[Guard | None, Sequence[Env]]:
    """Its guard, unless wrappers hold the shield; and its environments. It must have been reset."""
    runs = venv._running()
    return None if venv._experiment.direct else runs.guard, runs.episodes.envs


def agent_spaces(inputs: int, n_actions: int) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The observation and action spaces that a network sees."""
    return flat_space(inputs), gym.spaces.Discrete(n_actions)
