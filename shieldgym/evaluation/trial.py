"""An environment, a policy and a shield, checked and ready to run in batches."""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from shieldgym.errors import ShieldGymError, ShieldGymWarning, require_count
from shieldgym.evaluation.episodes import Episodes, NativeEpisodes, is_native
from shieldgym.evaluation.plain_episodes import PlainEpisodes, shield_layer
from shieldgym.evaluation.policies import as_policy, is_blind
from shieldgym.evaluation.view import Policy, Setting
from shieldgym.formats.load import as_shield
from shieldgym.language.expression import ACTION
from shieldgym.reading.env_names import short_name
from shieldgym.reading.identity import check_fit
from shieldgym.reading.layers import Env, layers, require_env
from shieldgym.reading.probes import warn_of_other_physics
from shieldgym.reading.safety import SafeOption, Safety
from shieldgym.reading.state import StateSource
from shieldgym.reading.variables import Names, name_state
from shieldgym.registration import BUILT_IN
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.space.actions import Actions
from shieldgym.space.variables import Variable
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.guard import Guard
from shieldgym.wrappers.observations import Display
from shieldgym.wrappers.single import rules_of

DEFAULT_MAX_STEPS = 1000
"""The length of a run in an environment that has no time limit."""


@dataclass(frozen=True)
class Trial:
    """All that a batch of runs needs. Make one with `prepare`."""

    env: Env
    policy: Policy
    choices: Choices
    variables: tuple[Variable, ...]
    shield: Shield | None
    safety: Safety
    state: StateSource
    max_steps: int
    guard: Guard | None = None
    """The rules of an outermost `ShieldWrapper`. It is left out of ``env``: a batch is faster."""
    display: Display | None = None
    """What that wrapper adds to the observations."""
    observed: Shield | None = None
    """The shield whose memory the policy sees."""
    direct: bool = False
    """Whether actions go to ``env`` as they are, since its wrappers map them or hold the shield."""

    @classmethod
    def prepare(
        cls,
        env: Env,
        policy: Any = None,
        shield: Shield | PathLike | None = None,
        *,
        safe: SafeOption = None,
        variables: Names = None,
        actions: Any = None,
        state: StateSource = None,
        max_steps: int | None = None,
        allow_mismatch: bool = False,
    ) -> "Trial":
        """Check the arguments of `evaluate`, and fill in what the shield or the model knows."""
        core = require_env(env).unwrapped
        if isinstance(policy, Shield):
            raise ShieldGymError("The second argument is the policy. Pass the shield as shield=.")
        wrapper, wrapped = shield_layer(env), env
        shield = None if shield is None else as_shield(shield)
        guard, display, joint = None, None, False
        if wrapper is not None:
            shield = wrapper.shield if shield is None or _same(shield, wrapper.shield) else shield
            state = state or wrapper.state_source
            allow_mismatch = allow_mismatch or wrapper.allow_mismatch
            joint = wrapper.action_space != wrapper.env.action_space
            if wrapper is env:
                env, (guard, display) = wrapper.env, rules_of(wrapper)
        if shield is None:
            names, finite = name_state(env, variables, state, safe), _finite(env, policy, actions)
            direct = finite.is_open or env.action_space != core.action_space
        else:
            names = shield.frame.variables
            finite = check_fit(shield, core, core.action_space, allow_mismatch)
            safe, state = recall(shield, "safe", safe), recall(shield, "state", state)
            supplied = wrapper is not None and shield is wrapper.shield
            if not allow_mismatch and not supplied:  # A wrapper has tried the probes already.
                warn_of_other_physics(shield, [env], state)
            direct = supplied and guard is None
        choices = Choices(finite, core.action_space, joint)
        if not direct and env.action_space != core.action_space:
            if not joint or env.action_space != choices.space:
                raise ShieldGymError(
                    f"A wrapper changes the action space from {core.action_space} to "
                    f"{wrapped.action_space}. Put it outside a ShieldWrapper, and pass that."
                )
            choices.env_actions = list(range(len(finite)))
        if guard is not None:
            guard.choices = choices
        recorded = shield.frame.safe if shield else None
        safety = Safety.of_model(core, safe, names, finite.names, recorded)
        if finite.is_open and safety.rule is not None and ACTION in safety.rule.names:
            raise ShieldGymError("The rule reads `action`, so pick a finite set with actions=.")
        spaces = wrapped.observation_space, env.observation_space
        offered = env.action_space if direct else choices.space
        chooser, observed = as_policy(policy, Setting(choices, shield, *spaces, offered))
        if wrapper is not None and display and display.memory:
            observed = observed or wrapper.shield
        observed = shield if shield and observed and _same(shield, observed) else observed
        if not is_blind(policy):
            warn_of_moving_statistics(env)
        parts = env, chooser, choices, names, shield, safety, state, _steps(env, max_steps)
        return cls(*parts, guard, display, observed, direct)

    @property
    def n_offered(self) -> int:
        """The width of a mask, where there is no shield."""
        space = self.env.action_space
        outer = self.direct and isinstance(space, gym.spaces.Discrete)
        return int(vars(space)["n"]) if outer else len(self.choices.actions)

    @property
    def batch_size(self) -> int:
        """Fixed, so that a seed gives the same runs however the batches are spread."""
        return 2500 if is_native(self.env) else 50

    def open(self, count: int, key: tuple[int, ...]) -> contextlib.AbstractContextManager[Episodes]:
        """Start ``count`` episodes whose randomness depends on ``key`` alone."""
        if is_native(self.env):
            return contextlib.nullcontext(NativeEpisodes(self.env.unwrapped, count, (*key, 1)))
        return PlainEpisodes.opened(self.env, count, (*key, 1), self.choices, self.state)

    def start(self, count: int, key: tuple[int, ...]) -> Episodes:
        """Like `open`, for episodes that go on restarting while other code runs."""
        if is_native(self.env):
            return NativeEpisodes(self.env.unwrapped, count, key)
        return PlainEpisodes.lasting(self.env, count, key, self.choices, self.state)


def warn_of_moving_statistics(env: Env) -> None:
    """Each copy of a wrapper learns for itself, where the user's would go on from run to run."""
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
            warnings.warn(
                "NormalizeObservation is still updating its statistics. Here each copy of the "
                "environment updates its own, so the agent sees other inputs than in your loop. "
                "Set update_running_mean = False.",
                ShieldGymWarning,
                stacklevel=4,
            )


def _finite(env: Env, policy: Any, picked: Any) -> Actions:
    """With no shield, a policy that chooses for itself needs no finite set from a `Box`."""
    core = env.unwrapped
    chooses = not is_blind(policy) and not hasattr(policy, "act")
    free = chooses or env.action_space != core.action_space
    if picked is None and isinstance(core.action_space, gym.spaces.Box) and free:
        return Actions.open()
    return Actions.of(core.action_space, picked, getattr(core, "action_names", None))


def step_limit(env: Env, max_steps: int | None = None) -> int | None:
    """The most steps in an episode, if the environment or ``max_steps`` sets a limit."""
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, gym.wrappers.TimeLimit)]
    if max_steps is not None:
        limits.append(require_count("max_steps", max_steps))
    name = short_name(env)
    return min(limits, default=BUILT_IN[name].max_episode_steps if name else None)


def _steps(env: Env, max_steps: int | None) -> int:
    """The most steps in a run."""
    return step_limit(env, max_steps) or DEFAULT_MAX_STEPS


def _same(one: Shield, other: Shield) -> bool:
    return one is other or one.document()["sha256"] == other.document()["sha256"]
