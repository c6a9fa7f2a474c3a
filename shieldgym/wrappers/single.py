"""The shield around one Gymnasium environment."""

import os
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError
from shieldgym.formats.load import as_shield
from shieldgym.reading.identity import check_fit
from shieldgym.reading.layers import Env, layers, require_env
from shieldgym.reading.probes import warn_of_other_physics
from shieldgym.reading.state import StateSource, as_state, state_reader
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.guard import Guard, Replacement, warn_of_action_changers
from shieldgym.wrappers.memory import SingleMemory
from shieldgym.wrappers.observations import Display, memory_size
from shieldgym.wrappers.tap import Tap, is_bare

_ARRAY = np.ndarray


class ShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Lets only safe actions reach the environment, whatever the agent chooses.

    `action_masks` and ``info["action_mask"]`` (int8) give the actions allowed next, within the
    environment's own mask if it has one. After a step, ``info["shield_action"]`` is the action
    that ran, and ``info["shield_intervened"]`` says whether it replaced the agent's.
    ``info["shield_empty"]`` flags a step into, or out of, a state that allows nothing. The shield
    reads the true state, so other wrappers may go on either side. If it has a `memory`, the
    wrapper keeps that for each episode.

    Args:
        env: The environment. `MultiDiscrete` and `MultiBinary` actions are offered as one joint
            `Discrete`. A `Box` action moves to the nearest allowed one of the shield's.
        shield: A shield, or its path.
        on_forbidden: ``"replace"`` a forbidden action, or ``"raise"`` before it runs.
        on_empty: Where nothing is allowed: ``"warn"`` once and allow everything, ``"raise"``,
            or ``"truncate"`` the episode.
        state: The attribute that holds the true state, or a function of the unwrapped
            environment that returns it. The default is what the shield was made with.
        replacement: The ``"first"`` allowed action (for a `Box`, the nearest), a ``"random"``
            one, or ``function(state, mask, action)``.
        penalty: Taken off the reward of a step whose action was replaced.
        discrete: Offer any action space as ``Discrete(n_actions)``, counted from 0.
        allow_mismatch: Accept a shield made for another model or other parameters.
        mask_in_observation: Observations become ``{"observations", "action_mask"}``, for RLlib.
        memory_in_observation: Observations are flattened, and end in the shield's memory. A `Dict`
            gains the key ``"shield_memory"``, and an image goes into such a `Dict` as
            ``"observations"``. Under a shield with no memory they stay as they are.
    """

    # A wrapper that needs neither goes without, as one pickled by release 1 does.
    _memory: SingleMemory | None = None
    _display: Display | None = None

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
        mask_in_observation: bool = False,
        memory_in_observation: bool = False,
    ) -> None:
        shown = {
            "mask_in_observation": mask_in_observation,
            "memory_in_observation": memory_in_observation,
        }
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=os.fspath(shield) if isinstance(shield, os.PathLike) else shield,
            on_forbidden=on_forbidden,
            on_empty=on_empty,
            state=state,
            replacement=replacement,
            penalty=penalty,
            discrete=discrete,
            allow_mismatch=allow_mismatch,
            _disable_deepcopy=True,
            **{name: True for name, wanted in shown.items() if wanted},
        )
        gym.Wrapper.__init__(self, require_env(env))
        self.shield = as_shield(shield)
        self.state_source, self.allow_mismatch = recall(self.shield, "state", state), allow_mismatch
        self._core = env.unwrapped
        actions = check_fit(self.shield, self._core, env.action_space, allow_mismatch)
        if not allow_mismatch:
            warn_of_other_physics(self.shield, [env], self.state_source)
        self._choices = Choices(actions, env.action_space, discrete)
        self._guard = Guard(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        self.action_space = self._choices.space
        warn_of_action_changers(layers(env))
        if self.shield.frame.memory:
            self._memory, self._bare = SingleMemory(self.shield), is_bare(env)
        memory = memory_size(self.shield) if memory_in_observation else 0
        if display := Display(env.observation_space, memory, len(actions) * mask_in_observation):
            self._display, self.observation_space = display, display.space
        self._has_mask_method = env.has_wrapper_attr("action_masks")
        listed = () if self._choices.continuous else range(len(actions))
        self._columns = {self._choices.start + column: column for column in listed}
        self._env_actions, self._label = self._choices.env_actions, self.shield.label
        # The mask of each label that needs no further thought; None for the others.
        self._usual_masks: list[Any] = [
            mask.astype(np.int8) if mask.any() and not self._has_mask_method else None
            for mask in (() if self._memory else self.shield.masks)
        ]
        self._read: Callable[[Any], Any] = _needs_reset
        self._state: list[float] = []
        self._own: Any = None
        self._mask, self._empty = np.ones(len(actions), np.int8), False

    @property
    def memory(self) -> Floats:
        """What the shield remembers of this episode, as `Shield.mask` takes it."""
        if self._state:
            self.action_masks()
        return np.array(self._memory.values if self._memory else (), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._guard.seed(seed)
        self._read = state_reader(self._core, self.state_source)
        self._own = info.get("action_mask")
        if self._memory:
            self._memory.restart()
        self._look(_as_list(self._read(self._core)), ended=False)
        return self._show(observation), {
            **info,
            "action_mask": self._mask.copy(),
            "shield_intervened": False,
            "shield_empty": self._empty,
        }

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        # This runs at every step of a user's training, so its usual path is kept short.
        read, core = self._read, self._core
        state = read(core)
        state = state.tolist() if type(state) is _ARRAY and state.ndim == 1 else _as_list(state)
        if state != self._state:  # Someone has set it since.
            self._look(state, False)
        try:
            column = self._columns[action]
        except (KeyError, TypeError):
            column = int(self._choices.columns(action, 1)[0])
        intervened, empty = not self._mask.item(column), self._empty
        if intervened:
            column = self._replace(state, action)
        ran = self._env_actions[column]
        if self._memory is None:
            observation, reward, terminated, truncated, info = self.env.step(
                ran if type(ran) is int else ran.copy()
            )
            state = read(core)
            state = state.tolist() if type(state) is _ARRAY and state.ndim == 1 else _as_list(state)
            usual = self._usual_masks[self._label(state)]
        else:
            observation, reward, terminated, truncated, info = self._step_remembering(state, column)
            state, usual = _as_list(read(core)), None
        if usual is None or "action_mask" in info:
            self._own = info.get("action_mask")
            self._look(state, terminated)
            usual, empty = self._mask, empty or self._empty
        else:
            self._state, self._mask, self._empty = state, usual, False
        if empty and self._guard.on_empty == "truncate" and not terminated:
            truncated = True
        if intervened and self._guard.penalty:
            reward = float(reward) - self._guard.penalty
        if self._display is not None:
            observation = self._show(observation)
        own = {
            "action_mask": usual.copy(),
            "shield_action": column + self._choices.start if self._columns else ran.copy(),
            "shield_intervened": intervened,
            "shield_empty": empty,
        }
        return observation, reward, terminated, truncated, info | own if info else own

    def action_masks(self) -> Bools:
        """The actions allowed now, as sb3-contrib asks for them. It is never all false."""
        if (state := _as_list(self._read(self._core))) != self._state:
            self._look(state, ended=False)
        allowed: Bools = self._mask != 0
        return allowed

    def _replace(self, state: list[float], action: Any) -> int:
        blames = self._guard.on_forbidden == "raise"
        safe = self._safe(state)[1][None] if blames else None
        rows = np.array([state]), self._mask[None] != 0, [action]
        return int(self._guard.replace(*rows, safe)[0])

    def _step_remembering(self, state: list[float], column: int) -> tuple[Any, ...]:
        """Step, and tell the memory what the unwrapped environment did."""
        memory, action = self._memory, self._env_actions[column]
        assert memory is not None
        action = action if type(action) is int else action.copy()
        if self._bare:
            result = self.env.step(action)
            memory.follow(state, column, _as_list(self._read(self._core)), result[1], result[2])
            return result
        with Tap(self._core, self._read) as tap:
            result = self.env.step(action)
        for before, taken, after, reward, terminated, _ in tap.moves:
            ran = column if taken is action else int(self._choices.env_columns([taken])[0])
            memory.follow(before.tolist(), ran, after.tolist(), reward, terminated)
        if tap.final is not None:
            memory.restart()
        return result

    def _safe(self, state: list[float]) -> tuple[int, Bools]:
        """The present state's label, and what the shield alone allows there."""
        if self._memory is None:
            mask = self.shield.mask(state)
            return self._label(state), mask
        label, usual = self._memory.look(state)
        return label, np.zeros(len(self._mask), bool) if usual is None else usual != 0

    def _look(self, state: list[float], ended: bool) -> None:
        """Find a state's mask. One that ends the episode needs no action, so it is never empty."""
        own = self.env.get_wrapper_attr("action_masks")() if self._has_mask_method else self._own
        if own is None and len(state) == len(self.shield.variables):
            memory = self._memory
            usual = memory.look(state)[1] if memory else self._usual_masks[self._label(state)]
            if usual is not None:
                self._state, self._mask, self._empty = state, usual, False
                return
        label, safe = self._safe(state)
        masks, empty = combine(safe[None], None if own is None else self._choices.own_masks(own, 1))
        self._mask, self._empty = masks[0].astype(np.int8), bool(empty[0]) and not ended
        if self._empty:
            self._state = []  # If this raises, so does every step from here.
            self._guard.meet_empty(state, label, safe)
        self._state = state

    def _show(self, observation: Any) -> Any:
        if self._display is None:
            return observation
        memory = self._memory.features() if self._memory and self._display.memory else None
        return self._display.one(observation, memory, self._mask)


def rules_of(wrapper: ShieldWrapper) -> tuple[Guard, Display | None]:
    """What a batch of runs needs, to do a wrapper's work in its place."""
    return wrapper._guard.relaxed(), wrapper._display


def relax(wrapper: ShieldWrapper) -> None:
    """Make a private copy of a wrapper go on where it would raise or warn."""
    wrapper._guard = wrapper._guard.relaxed()


def _as_list(state: Any) -> list[float]:
    values: list[float] = as_state(state).tolist()
    return values


def _needs_reset(core: Any) -> list[float]:
    raise _ResetNeeded("Call reset() on the shielded environment first.")


class _ResetNeeded(ShieldGymError, gym.error.ResetNeeded):
    pass
