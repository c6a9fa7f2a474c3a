"""The shield around one Gymnasium environment."""

import warnings
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.formats.loading import as_shield
from shieldgym.models.access import StateSource, as_state, layers, require_env, state_reader
from shieldgym.models.identity import check_fit
from shieldgym.models.making import Env
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.guard import Guard, Replacement

_REPEATERS = ("MaxAndSkipObservation", "MaxAndSkipEnv", "RepeatAction", "StickyActionEnv")


class ShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Lets only safe actions reach the environment, whatever the agent chooses.

    `action_masks` and ``info["action_mask"]`` (int8) give the actions allowed next, within the
    environment's own mask if it has one. After a step, ``info["shield_intervened"]`` says whether
    the action was replaced. ``info["shield_empty"]`` flags a step into, or out of, a state that
    allows nothing. The shield reads the true state, so other wrappers may go on either side.

    Args:
        env: The environment. `MultiDiscrete` actions are offered as one joint `Discrete`.
            A `Box` action moves to the nearest allowed one of the shield's.
        shield: A shield, or its path.
        on_forbidden: ``"replace"`` a forbidden action, or ``"raise"`` before it runs.
        on_empty: Where nothing is allowed: ``"warn"`` once and allow everything, ``"raise"``,
            or ``"truncate"`` the episode.
        state: The attribute that holds the true state, or a function of the unwrapped
            environment that returns it. The default is ``state`` or ``s``.
        replacement: The ``"first"`` allowed action (for a `Box`, the nearest), a ``"random"``
            one, or ``function(state, mask, action)``.
        penalty: Taken off the reward of a step whose action was replaced.
        discrete: Offer any action space as ``Discrete(n_actions)``, counted from 0.
        allow_mismatch: Accept a shield made for another model or other parameters.
    """

    def __init__(
        self,
        env: Env,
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
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            on_forbidden=on_forbidden,
            on_empty=on_empty,
            state=state,
            replacement=replacement,
            penalty=penalty,
            discrete=discrete,
            allow_mismatch=allow_mismatch,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, require_env(env))
        self.shield = as_shield(shield)
        self.state_source, self.allow_mismatch = state, allow_mismatch
        self._core = env.unwrapped
        actions = check_fit(self.shield, self._core, env.action_space, allow_mismatch)
        self._choices = Choices(actions, env.action_space, discrete)
        self._guard = Guard(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        self.action_space = self._choices.space
        _warn_of_action_changers(env)
        self._has_mask_method = env.has_wrapper_attr("action_masks")
        self._columns = {self._choices.start + i: i for i in range(len(actions))}
        self._rows = list(self.shield.masks.astype(np.int8))
        self._any_allowed = self.shield.masks.any(axis=1).tolist()
        self._read: Callable[[Any], Any] | None = None
        self._state: list[float] = []
        self._own: Any = None
        self._mask, self._empty = self._rows[-1], False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._guard.seed(seed)
        self._read = state_reader(self._core, self.state_source)
        self._own = info.get("action_mask")
        self._look(self._true_state(), ended=False)
        return observation, {
            **info,
            "action_mask": self._mask.copy(),
            "shield_intervened": False,
            "shield_empty": self._empty,
        }

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if (state := self._true_state()) != self._state:  # Someone has set it since.
            self._look(state, ended=False)
        if (
            self._choices.continuous
            or isinstance(action, np.ndarray | list)
            or (column := self._columns.get(action, -1)) < 0
        ):
            column = int(self._choices.columns(action, 1)[0])
        intervened = not self._mask.item(column)
        if intervened:
            column = self._guard.replace(np.array([state]), self._mask[None] != 0, [action]).item()
        was_empty, safe_action = self._empty, self._choices.env_actions[column]
        observation, reward, terminated, truncated, info = self.env.step(
            safe_action if type(safe_action) is int else safe_action.copy()
        )
        self._own = info.get("action_mask")
        self._look(self._true_state(), terminated)
        empty = was_empty or self._empty
        if empty and self._guard.on_empty == "truncate" and not terminated:
            truncated = True
        if intervened and self._guard.penalty:
            reward = float(reward) - self._guard.penalty
        info = {
            **info,
            "action_mask": self._mask.copy(),
            "shield_intervened": intervened,
            "shield_empty": empty,
        }
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """The actions allowed now, as sb3-contrib asks for them. It is never all false."""
        if (state := self._true_state()) != self._state:
            self._look(state, ended=False)
        allowed: Bools = self._mask != 0
        return allowed

    def _true_state(self) -> list[float]:
        if self._read is None:
            raise _ResetNeeded("Call reset() on the shielded environment first.")
        state = self._read(self._core)
        if type(state) is not np.ndarray or state.ndim != 1:
            state = as_state(state)
        values: list[float] = state.tolist()
        return values

    def _look(self, state: list[float], ended: bool) -> None:
        """Find a state's mask. One that ends the episode needs no action, so it is never empty."""
        if len(state) != len(self._state):
            self.shield.mask(state)  # This explains a state of the wrong size.
        label = self.shield.label(state)
        own = self.env.get_wrapper_attr("action_masks")() if self._has_mask_method else self._own
        if own is None and self._any_allowed[label]:
            self._mask, self._empty = self._rows[label], False
        else:
            own_masks = None if own is None else self._choices.own_masks(own, 1)
            masks, empty = combine(self.shield.masks[label][None], own_masks)
            self._mask, self._empty = masks[0].astype(np.int8), bool(empty[0]) and not ended
            if self._empty:
                self._state = []  # If this raises, so does every step from here.
                self._guard.meet_empty(state)
        self._state = state


class _ResetNeeded(ShieldGymError, gym.error.ResetNeeded):
    pass


def _warn_of_action_changers(env: Env) -> None:
    for layer in layers(env):
        if isinstance(layer, gym.ActionWrapper) or type(layer).__name__ in _REPEATERS:
            warnings.warn(
                f"{type(layer).__name__} changes or repeats actions after the shield has checked "
                "them, so they may be unsafe. Put it outside the ShieldWrapper.",
                ShieldGymWarning,
                stacklevel=3,
            )
