"""The shield around one Gymnasium environment."""

import os
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from shieldgym.adapters.identity import adapted_for, check_fit
from shieldgym.adapters.layers import Env, layers, require_env
from shieldgym.adapters.state import StateSource, as_state, state_reader
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.wrappers.component_choices import choices_for
from shieldgym.wrappers.constant_checks import ConstantChecks
from shieldgym.wrappers.enforcement import Enforcement, Replacement
from shieldgym.wrappers.fit import changes_actions, warn_of_action_changers
from shieldgym.wrappers.guards import Guard
from shieldgym.wrappers.hindsight import PenalisedReward
from shieldgym.wrappers.observations import ObservationExtras, memory_size
from shieldgym.wrappers.old_pickles import upgrade_single
from shieldgym.wrappers.single_guard import single_guard_for
from shieldgym.wrappers.specs import ShieldedSpec
from shieldgym.wrappers.step_recorder import Move, StepRecorder, needs_recording
from shieldgym.wrappers.usual_step import Result, UsualStep

_ARRAY = np.ndarray


class ShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Lets only safe actions reach the environment, whatever the agent chooses.

    `action_masks` and ``info["action_mask"]`` (int8) give the actions allowed next, within the
    environment's own mask if it has one. After a step, ``info["shield_action"]`` is the action
    that ran, and ``info["shield_intervened"]`` says whether it replaced the agent's.
    ``info["shield_rounded"]`` says that a `Box` action was moved into its bounds, or to one that
    the shield lists.
    ``info["shield_empty"]`` flags a step into, or out of, a state that allows nothing. The shield
    reads the true state, so other wrappers may go on either side. If it has a `memory`, the
    wrapper keeps that for each episode. It warns once if a run breaks one of the shield's
    ``assumptions``.

    Under a `PredictiveShield`, a `Box` action that passes runs unchanged. Masks are computed only
    when `action_masks` is called, so the info has none.

    Args:
        env: The environment. `MultiDiscrete` and `MultiBinary` actions are offered as one joint
            `Discrete`, unless that would have over 4,096. A `Box` action moves to the nearest one
            that the shield allows.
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

    _ended = False
    """Whether the unwrapped environment has reported `terminated`, and not been reset since."""
    _usual: UsualStep | None = None
    _usual_step: Callable[[Any], Result | None] | None = None
    """It is there only while the next step can be a usual one."""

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
            penalty=penalty.item() if isinstance(penalty, np.number) else penalty,
            discrete=discrete,
            allow_mismatch=allow_mismatch,
            _disable_deepcopy=True,
            **{name: True for name, wanted in shown.items() if wanted},
        )
        env = require_env(env)
        self.shield = as_shield(shield)
        gym.Wrapper.__init__(self, env := adapted_for(env, self.shield))
        self.state_source, self.allow_mismatch = recall(self.shield, "state", state), allow_mismatch
        self._core = env.unwrapped
        actions = check_fit(self.shield, self._core, env.action_space, allow_mismatch)
        self._constants = ConstantChecks(self.shield, [env], not allow_mismatch)
        self._constants.before_reset(changes_actions)
        self._choices = choices_for(actions, env.action_space, discrete)
        enforcement = Enforcement(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        enforcement.state = self.state_source
        self._guard = single_guard_for(self.shield, enforcement, env)
        self.action_space = self._choices.space
        if not self.shield.reads_environment:  # Such a shield plays the wrappers too.
            warn_of_action_changers(layers(env))
        memory = memory_size(self.shield) if memory_in_observation else 0
        extras = ObservationExtras(
            env.observation_space, memory, len(actions) * mask_in_observation
        )
        self._extras = extras or None
        if extras:
            self.observation_space = extras.space
        self._records = needs_recording(env, self._guard.remembers)
        self._has_mask_method = env.has_wrapper_attr("action_masks")
        if enforcement.penalty and env.has_wrapper_attr("compute_reward"):
            self.compute_reward = PenalisedReward(env, enforcement.penalty)
        self._env_actions = self._choices.env_actions
        self._read: Callable[[Any], Any] = _needs_reset
        self._own: Any = None
        """The environment's own mask, if its last ``info`` had one."""
        if not (self._records or self._extras or self._has_mask_method):
            self._usual = UsualStep.of(self._guard)

    @property
    def memory(self) -> Floats:
        """What the shield remembers of this episode, as `Shield.mask` takes it.

        To restore a saved run, set the environment's state and then this.
        """
        if self._guard.state:
            self._notice_jump()
        return self._guard.memory

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        self._notice_jump()
        self._guard.memory = saved
        self._guard.look(self._state(), self._own_mask())

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium's record of how to make this environment again, its shield included."""
        spec = super().spec
        is_object = isinstance(self._saved_kwargs["shield"], Shield)
        return ShieldedSpec.of(spec) if spec and is_object else spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        guard, self._usual_step = self._guard, None
        if self._records:
            with StepRecorder.for_reset(self._core, self.state_source) as recorder:
                observation, info = self.env.reset(seed=seed, options=options)
            self._follow(recorder)
        else:
            observation, info = self.env.reset(seed=seed, options=options)
            guard.start()
            self._ended = False
        self._constants.start()
        guard.enforcement.seed(seed)
        self._read = state_reader(self._core, self.state_source)
        self._own = info.get("action_mask")
        if guard.sees:
            guard.see(observation)
        guard.look(self._state(), self._own_mask())
        self._expect_usual_step()
        return self._show(observation), {
            **info,
            **({} if guard.masks_on_request else {"action_mask": guard.mask.copy()}),
            "shield_intervened": False,
            "shield_rounded": False,
            "shield_empty": guard.empty,
        }

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if (usual := self._usual_step) is not None and (result := usual(action)) is not None:
            return result
        # This runs at every step of a user's training, so `_state` and `_own_mask` are inlined.
        guard, read, core, self._usual_step = self._guard, self._read, self._core, None
        state = read(core)
        state = state.tolist() if type(state) is _ARRAY and state.ndim == 1 else _as_list(state)
        if state != guard.state:  # Someone has set it since.
            self._notice_jump()
        if not self._ended:
            self._constants.step()
        column, intervened = guard.correct(action)
        ran = self._env_actions[column] if guard.point is None else guard.point
        empty = guard.empty
        given = ran if type(ran) is int else ran.copy()
        if self._records:
            result = self._recorded_step(given)
        else:
            if self._ended:
                guard.checks.going_on(hidden=False)
            result = self.env.step(given)
        result = self._finish(state, column, intervened, empty, result)
        if self._choices.may_round:
            result[4]["shield_rounded"] = bool(self._choices.rounded(action, 1)[0])
        return result

    def _finish(
        self, state: list[float], column: int, intervened: bool, empty: bool, result: Result
    ) -> Result:
        """The rest of a step, once the environment has taken it from ``state``."""
        observation, reward, terminated, truncated, info = result
        guard, after, self._usual_step = self._guard, self._read(self._core), None
        ran = self._env_actions[column] if guard.point is None else guard.point
        if not self._records:
            self._ended = terminated
        after = after.tolist() if type(after) is _ARRAY and after.ndim == 1 else _as_list(after)
        if guard.remembers and not self._records:
            guard.observe(state, column, after, (reward, terminated, info))
        self._own = own = info.get("action_mask")
        if guard.sees:
            guard.see(observation)
        guard.look(after, self._own_mask() if self._has_mask_method else own, terminated)
        empty = empty or guard.empty
        if empty and guard.enforcement.on_empty == "truncate" and not terminated:
            truncated = True
        if intervened and guard.enforcement.penalty:
            reward = float(reward) - guard.enforcement.penalty
        if self._extras is not None:
            observation = self._show(observation)
        choices = self._choices
        as_it_ran = choices.continuous or choices.by_component
        added = {
            "shield_action": ran.copy() if as_it_ran else column + choices.start,
            "shield_intervened": intervened,
            "shield_rounded": False,
            "shield_empty": empty,
        }
        if not guard.masks_on_request:
            added["action_mask"] = guard.mask.copy()
        if self._usual is not None:
            self._expect_usual_step()
        return observation, reward, terminated, truncated, info | added if info else added

    def _expect_usual_step(self) -> None:
        if self._usual is not None and self._own is None and not self._ended:
            self._usual_step = self._usual.function(self, self._read, self._constants, self._finish)

    def action_masks(self) -> Bools:
        """The actions allowed now, as sb3-contrib asks for them. It is never all false."""
        self._notice_jump()
        allowed: Bools = self._guard.mask != 0
        return allowed

    def _notice_jump(self) -> None:
        """Look again, if someone has set the state since."""
        if (state := self._state()) != self._guard.state:
            self._ended = False
            self._guard.look(state, self._own_mask())

    def _recorded_step(self, action: Any) -> Result:
        with StepRecorder(self._core, self._read) as recorder:
            result = self.env.step(action)
        if recorder.hides_end(result[2] or result[3]):
            self._guard.checks.going_on(hidden=True)
        self._follow(recorder)
        if recorder.was_reset:
            self._constants.start()
        return result

    def _follow(self, recorder: StepRecorder) -> None:
        """Tell the guard what the unwrapped environment did beneath the wrappers."""
        if self._ended and recorder.moves:
            self._guard.checks.going_on(hidden=False)
        self._observe(recorder.moves)
        if recorder.was_reset:
            self._guard.start()
            self._ended = False
            self._observe(recorder.opening)

    def _observe(self, moves: list[Move]) -> None:
        for before, action, after, *outcome in moves if self._guard.remembers else ():
            column = self._choices.env_column(action)
            self._guard.observe(before.tolist(), column, after.tolist(), outcome)
        self._ended = moves[-1].terminated if moves else self._ended

    def _state(self) -> list[float]:
        return _as_list(self._read(self._core))

    def _own_mask(self) -> Any:
        return self.env.get_wrapper_attr("action_masks")() if self._has_mask_method else self._own

    def _show(self, observation: Any) -> Any:
        if self._extras is None:
            return observation
        memory = self._guard.features() if self._extras.memory else None
        return self._extras.one(observation, memory, self._guard.mask)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_usual_step": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_usual_masks" in state:
            upgrade_single(state)
        vars(self).update(state)
        if "_constants" not in state:
            self._constants = ConstantChecks.none(self.shield)


def options_of(wrapper: ShieldWrapper) -> tuple[Enforcement, ObservationExtras | None]:
    """What a batch of runs needs, to do a wrapper's work in its place."""
    return wrapper._guard.enforcement.relaxed(), wrapper._extras


def batch_guard_of(wrapper: ShieldWrapper) -> Guard:
    """The guard of the wrapper's one run."""
    return wrapper._guard._batch


def still_checks_constants(wrapper: ShieldWrapper) -> bool:
    """False once the wrapper has warned that its environment differs."""
    return wrapper._constants.active


def relax(wrapper: ShieldWrapper) -> None:
    """Make a private copy of a wrapper go on where it would raise or warn."""
    wrapper._constants = ConstantChecks.none(wrapper.shield)
    wrapper._usual = wrapper._usual_step = None
    enforcement = wrapper._guard.enforcement
    vars(enforcement).update(vars(enforcement.relaxed()))
    wrapper._guard.checks.active = False


def _as_list(state: Any) -> list[float]:
    values: list[float] = as_state(state).tolist()
    return values


def _needs_reset(core: Any) -> list[float]:
    raise _ResetNeeded("Call reset() on the shielded environment first.")


class _ResetNeeded(ShieldGymError, gym.error.ResetNeeded):
    pass
