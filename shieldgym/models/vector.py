"""The native vector form of a compiled model: all episodes step in one compiled call."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, quoted, require_count
from shieldgym.models.noise import draw
from shieldgym.models.steps import Playable


class ModelVectorEnv(VectorEnv[Any, Any, Any]):
    """``num_envs`` episodes of one model, in any of Gymnasium's autoreset modes.

    ``states`` holds their true states, ``(num_envs, k)`` in float64.
    """

    def __init__(
        self,
        model: Playable,
        num_envs: int,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.model = model
        self.num_envs = require_count("num_envs", num_envs)
        self.max_episode_steps = None if max_episode_steps == -1 else max_episode_steps
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**model.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = model.render_mode
        self.single_action_space = model.action_space
        self.single_observation_space = model.observation_space
        self.action_space = batch_space(model.action_space, num_envs)
        self.observation_space = batch_space(model.observation_space, num_envs)
        self.states: Floats = np.tile(model.state, (num_envs, 1))
        self.times = np.zeros(num_envs)
        self._steps = np.zeros(num_envs, np.int64)
        self._actions = np.zeros(num_envs, np.int64)
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start all episodes, or those in ``options["reset_mask"]``.

        ``options["state"]`` chooses where: one state for all, or a row for each.
        """
        if not np.ndim(seed):
            super().reset(seed=seed)
        elif given := [entry for entry in seed if entry is not None]:
            self.np_random = np.random.default_rng(given)
        which = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        self._restart(which)
        if (start := (options or {}).get("state")) is not None:
            self.states[which] = as_starts(start, self.states.shape)[which]
        return self._observe(), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        restarting = self._ended
        if restarting.any():
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise ShieldGymError("An episode has ended. Reset it with options['reset_mask'].")
            actions = np.where(restarting, 0, actions)
        noise = draw(self.model.disturbances, self.np_random, self.num_envs)
        steps = self.model.play(self.states, actions, noise)
        self.states, self._actions = steps.states, np.array(actions)
        self.times += steps.durations
        self._steps += 1
        live = ~restarting
        out_of_steps = self._steps >= (self.max_episode_steps or np.inf)
        terminated = steps.terminated & live
        truncated = (out_of_steps | (self.times >= self.model.max_time)) & live
        self._ended = terminated | truncated
        infos = _step_infos(steps.costs, steps.unsafe, live)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            restarting = self._ended.copy()
            infos = _step_infos(steps.costs, steps.unsafe, ~restarting)
            infos |= self._final_infos(_step_infos(steps.costs, steps.unsafe, restarting))
        if restarting.any():
            self._restart(restarting)
        rewards = np.where(live, steps.rewards, 0.0)
        return self._observe(), rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        view = copy.copy(self.model)
        view.render_mode = self.render_mode and "rgb_array"
        frames = []
        for i, state in enumerate(self.states):
            view.state, view.time = state, float(self.times[i])
            view.last_action = int(self._actions[i]) if self._steps[i] else None
            frames.append(view.render())
        if self.render_mode != "human":
            return tuple(frames)
        from shieldgym.models.window import show_frames

        show_frames(self, frames)
        return None

    def close_extras(self, **kwargs: Any) -> None:
        if self.render_mode == "human":
            from shieldgym.models.window import close_window

            close_window(self)

    def _observe(self) -> Any:
        if self.render_mode == "human":
            self.render()
        return self.states.astype(np.float32)

    def _final_infos(self, final_info: dict[str, Any]) -> dict[str, Any]:
        final_obs = np.full(self.num_envs, None, dtype=object)
        for i in np.flatnonzero(self._ended):
            final_obs[i] = self.states[i].astype(np.float32)
        final_info |= {"state": self.states.copy(), "_state": self._ended.copy()}
        flags = {"_final_obs": self._ended.copy(), "_final_info": self._ended.copy()}
        return {"final_obs": final_obs, "final_info": final_info, **flags}

    def _restart(self, which: Bools) -> None:
        self.states[which] = self.model.starts(self.np_random, int(which.sum()))
        self.times[which], self._steps[which] = 0.0, 0
        self._ended = self._ended & ~which


def as_starts(given: Any, shape: tuple[int, ...]) -> Floats:
    """The ``state`` of a reset's options, with a row for each episode."""
    try:
        states = np.atleast_1d(np.asarray(given, np.float64))
        if states.shape not in (shape, shape[1:]):
            raise ValueError
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"options['state'] must have shape {shape[1:]} or {shape}, but it is {quoted(given)}."
        ) from None
    return np.broadcast_to(states, shape)


def _step_infos(costs: Floats, unsafe: Bools, present: Bools) -> dict[str, Any]:
    values = {"cost": np.where(present, costs, 0.0), "unsafe": unsafe & present}
    return {**values, "_cost": present.copy(), "_unsafe": present.copy()}
