"""The shield around a Gymnasium vector environment, with one look-up a step."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import (
    AsyncVectorEnv,
    AutoresetMode,
    SyncVectorEnv,
    VectorEnv,
    VectorWrapper,
)
from gymnasium.vector.utils import batch_space, iterate

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.formats.load import as_shield
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.reading.identity import check_fit
from shieldgym.reading.state import StateSource
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.guard import Guard, Replacement
from shieldgym.wrappers.vector_states import VectorStates

Infos = dict[str, Any]


class ShieldVectorWrapper(VectorWrapper):
    """`ShieldWrapper` for a vector environment, in any autoreset mode, with the same arguments.

    ``info["action_mask"]`` and `action_masks` always go with the observations just returned.
    Under same-step autoreset, a compiled model also gives the mask of each final observation, in
    ``info["final_info"]``; other environments no longer have that state. ``state`` is the
    attribute of each environment, or a function of the unwrapped vector environment that returns
    ``(num_envs, k)`` states.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        shield: Shield | PathLike,
        *,
        on_forbidden: str = "replace",
        on_empty: str = "warn",
        state: StateSource = None,
        replacement: Replacement = "first",
        penalty: float = 0.0,
        discrete: bool = False,
        allow_mismatch: bool = False,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ShieldGymError(
                f"Expected a vector environment from gym.make_vec, not {quoted(env)}. "
                "For one environment, or inside an SB3 VecEnv, use ShieldWrapper."
            )
        super().__init__(env)
        self.shield = as_shield(shield)
        self._reader = VectorStates(env.unwrapped, state, self.shield)
        actions = check_fit(
            self.shield, self._reader.sample, env.single_action_space, allow_mismatch
        )
        self._choices = Choices(actions, env.single_action_space, discrete)
        self._guard = Guard(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        self.single_action_space = self._choices.space
        self.action_space = batch_space(self._choices.space, self.num_envs)
        # The attribute comes first: environments of one class can share their metadata.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        resets_some = isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv | ModelVectorEnv)
        if on_empty == "truncate" and not resets_some:
            raise ShieldGymError(
                f"on_empty='truncate' must reset single episodes, which {env.unwrapped} cannot. "
                "Make it with vectorization_mode='sync'."
            )
        self._env_actions = np.array(self._choices.env_actions)
        self._everywhere = np.ones(self.num_envs, bool)
        self._states: Floats | None = None
        self._masks = np.ones((self.num_envs, len(actions)), bool)
        self._own = self._masks.copy()
        self._empty, self._ended, self._cut = np.zeros((3, self.num_envs), bool)

    def reset(self, *, seed: Any = None, options: Infos | None = None) -> tuple[Any, Infos]:
        chosen = np.array((options or {}).get("reset_mask", self._everywhere))
        observations, infos = self.env.reset(seed=seed, options=options and dict(options))
        self._guard.seed(seed)
        self._ended, self._cut = self._ended & ~chosen, self._cut & ~chosen
        self._look(infos, self._ended)
        return observations, self._annotated(infos, ~self._everywhere, self._empty)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Infos]:
        if self._states is None:
            raise ShieldGymError("Call reset() on the shielded environment first.")
        columns = self._choices.columns(actions, self.num_envs).copy()
        forbidden = ~self._masks[np.arange(self.num_envs), columns]
        # Under next-step autoreset, the action after an episode's end is ignored.
        intervened = forbidden & ~self._ended
        columns[forbidden] = self._masks[forbidden].argmax(axis=1)
        if intervened.any():
            chosen = np.asarray(actions)[intervened]
            rows = self._states[intervened], self._masks[intervened]
            columns[intervened] = self._guard.replace(*rows, chosen)
        was_empty = self._empty & ~self._ended
        observations, rewards, terminated, truncated, infos = self.env.step(
            self._env_actions[columns]
        )
        if self._guard.penalty:
            rewards = rewards - self._guard.penalty * intervened
        if self._cut.any():  # We truncated these, so their reset step is ours to make.
            observations, infos = self._restart(self._cut, infos)
            rewards = np.where(self._cut, 0.0, rewards)
            terminated, truncated = terminated & ~self._cut, truncated & ~self._cut
        same_step = self._mode is AutoresetMode.SAME_STEP
        self._look(infos, terminated & (not same_step))
        empty, done = was_empty | self._empty, terminated | truncated
        self._cut = empty & ~done & (self._guard.on_empty == "truncate")
        truncated = truncated | self._cut
        if same_step:
            observations, infos = self._finish(observations, infos, done, intervened)
        else:
            self._ended = terminated | truncated
        return (
            observations,
            rewards,
            terminated,
            truncated,
            self._annotated(infos, intervened, empty),
        )

    def action_masks(self) -> Bools:
        """``(num_envs, n_actions)``: the actions allowed now. No row is all false."""
        return self._masks.copy()

    def _look(self, infos: Infos, ended: Bools) -> None:
        self._states = self._reader()
        if "action_mask" in infos:
            given = infos.get("_action_mask", self._everywhere)
            own = [np.hstack(m) if isinstance(m, tuple) else m for m in infos["action_mask"][given]]
            self._own[given] = self._choices.own_masks(own, len(own))
        if (called := self._reader.own_masks()) is not None:
            self._own = self._choices.own_masks(list(called), self.num_envs)
        self._masks, empty = combine(self.shield.mask(self._states), self._own)
        self._empty = empty & ~ended
        if self._empty.any():
            self._guard.meet_empty(self._states[self._empty][0].tolist())

    def _restart(self, which: Bools, infos: Infos) -> tuple[Any, Infos]:
        """Reset some episodes; their infos are then those of the reset."""
        observations, fresh = self.env.reset(options={"reset_mask": which.copy()})
        merged = {**fresh, **infos}
        for key in infos:
            if f"_{key}" in infos and not key.startswith("final_"):
                merged[f"_{key}"] = infos[f"_{key}"] & ~which | fresh.get(f"_{key}", False)
                if isinstance(fresh.get(key), np.ndarray):
                    merged[key] = infos[key].copy()
                    merged[key][which] = fresh[key][which]
        return observations, merged

    def _finish(
        self, observations: Any, infos: Infos, done: Bools, intervened: Bools
    ) -> tuple[Any, Infos]:
        """Under same-step autoreset: complete the final infos, and reset what we truncated."""
        cut, self._cut = self._cut, ~self._everywhere
        if not (done | cut).any():
            return observations, infos
        final = dict(infos.get("final_info", {}))
        final |= {"shield_intervened": intervened.copy(), "_shield_intervened": done | cut}
        if isinstance(self.env.unwrapped, ModelVectorEnv):
            masks = combine(
                self.shield.mask(final["state"] if "state" in final else self._reader()), None
            )[0]
            final |= {"action_mask": masks.astype(np.int8), "_action_mask": done | cut}
        infos = {**infos, "final_info": final, "_final_info": done | cut}
        if cut.any():
            last = infos.get("final_obs", np.full(self.num_envs, None, dtype=object))
            for i, observation in enumerate(iterate(self.observation_space, observations)):
                last[i] = copy.deepcopy(observation) if cut[i] else last[i]
            infos |= {"final_obs": last, "_final_obs": done | cut}
            observations, infos = self._restart(cut, infos)
            self._look(infos, self._cut)
        return observations, infos

    def _annotated(self, infos: Infos, intervened: Bools, empty: Bools) -> Infos:
        added = {
            "action_mask": self._masks.astype(np.int8),
            "shield_intervened": intervened,
            "shield_empty": empty.copy(),
        }
        return {**infos, **added, **{f"_{key}": self._everywhere.copy() for key in added}}
