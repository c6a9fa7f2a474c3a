"""An environment, a policy and a shield, checked and ready to run in batches."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.env_names import short_name
from shieldgym.adapters.identity import adapted_for, check_fit
from shieldgym.adapters.layers import Env, layers, require_env
from shieldgym.adapters.safety import SafeOption, Safety
from shieldgym.adapters.simulator_choice import ModelOptions, adapted_by_trial, with_state
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names, name_state
from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, ShieldGymWarning, require_count
from shieldgym.registration import BUILT_IN
from shieldgym.rollouts.episodes import Episodes, NativeEpisodes, is_native
from shieldgym.rollouts.plain_episodes import PlainEpisodes, shield_layer
from shieldgym.rollouts.policies import as_policy, is_blind
from shieldgym.rollouts.runs import NoShield, Runs, Tick
from shieldgym.rollouts.view import Policy, Setting, View
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.spec.actions import Actions
from shieldgym.spec.components import unlisted_actions
from shieldgym.spec.expression import ACTION
from shieldgym.spec.variables import Variable
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.component_choices import choices_for
from shieldgym.wrappers.constant_checks import ConstantChecks
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import guard_for
from shieldgym.wrappers.observations import ObservationExtras
from shieldgym.wrappers.single import options_of, still_checks_constants
from shieldgym.wrappers.step_recorder import is_bare

DEFAULT_MAX_STEPS = 1000
"""The length of a run in an environment that has no time limit."""


@dataclass(frozen=True)
class Experiment:
    """All that a batch of runs needs. Make one with `prepare`."""

    env: Env
    policy: Policy
    choices: Choices
    variables: tuple[Variable, ...]
    shield: Shield | None
    safety: Safety
    state: StateSource
    max_steps: int
    enforcement: Enforcement | None = None
    """The options of an outermost `ShieldWrapper`, which ``env`` lacks: a batch is faster."""
    extras: ObservationExtras | None = None
    """What that wrapper adds to the observations."""
    observed: Shield | None = None
    """The shield whose memory the policy sees."""
    direct: bool = False
    """Whether actions go to ``env`` as they are, since its wrappers map them or hold the shield."""
    constants: ConstantChecks | None = None
    ignores_masks: bool = False
    """Whether the policy does, so that masks which are dear need not be computed."""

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
    ) -> "Experiment":
        """Check the arguments of `evaluate`, and fill in what the shield or the model knows."""
        env = require_env(env)
        if isinstance(policy, Shield):
            raise ShieldGymError("The second argument is the policy. Pass the shield as shield=.")
        shield = None if shield is None else as_shield(shield)
        env = as_gymnasium(env, shield)
        core, wrapper, wrapped = env.unwrapped, shield_layer(env), env
        enforcement, extras, joint, constants = None, None, False, None
        if wrapper is not None:
            shield = wrapper.shield if shield is None or _same(shield, wrapper.shield) else shield
            state = state or wrapper.state_source
            allow_mismatch = allow_mismatch or wrapper.allow_mismatch
            joint = wrapper.action_space != wrapper.env.action_space
            if wrapper is env:
                env, (enforcement, extras) = wrapper.env, options_of(wrapper)
        if shield is None:
            finite = _finite(env, policy, actions)
            found = with_state(
                env, ModelOptions(variables, actions=actions, state=state, safe=safe)
            )
            state = found.state
            names = name_state(env, found.variables, state, safe)
            direct = finite.is_open or env.action_space != core.action_space
        else:
            names = shield.spec.variables
            finite = check_fit(shield, core, core.action_space, allow_mismatch)
            safe, state = recall(shield, "safe", safe), recall(shield, "state", state)
            supplied = wrapper is not None and shield is wrapper.shield
            warned = wrapper is not None and supplied and not still_checks_constants(wrapper)
            constants = ConstantChecks(shield, [_under_shield(env)], not (allow_mismatch or warned))
            if not supplied:  # A wrapper has done this already.
                constants.before_reset()
            direct = supplied and enforcement is None
        choices = choices_for(finite, core.action_space, joint)
        if not direct and env.action_space != core.action_space:
            if not joint or env.action_space != choices.space:
                raise ShieldGymError(
                    f"A wrapper changes the action space from {core.action_space} to "
                    f"{wrapped.action_space}. Put it outside a ShieldWrapper, and pass that."
                )
            choices.env_actions = list(range(len(finite)))
        if enforcement is not None:
            enforcement.choices = choices
        recorded = shield.spec.safe if shield else None
        safety = Safety.of_model(core, safe, names, finite.names, recorded)
        if finite.is_open and safety.rule is not None and ACTION in safety.rule.names:
            raise ShieldGymError("The rule reads `action`, so pick a finite set with actions=.")
        if choices.by_component and safety.rule is not None and ACTION in safety.rule.names:
            raise ShieldGymError(
                "The rule reads `action`, but the joint actions are too many to name."
            )
        spaces = wrapped.observation_space, env.observation_space
        offered = env.action_space if direct else choices.space
        chooser, observed = as_policy(policy, Setting(choices, shield, *spaces, offered))
        if wrapper is not None and extras and extras.memory:
            observed = observed or wrapper.shield
        observed = shield if shield and observed and _same(shield, observed) else observed
        if not is_blind(policy):
            warn_of_moving_statistics(env)
        parts = env, chooser, choices, names, shield, safety, state, _steps(env, max_steps)
        ignores_masks = getattr(policy, "ignores_masks", False) is True
        return cls(*parts, enforcement, extras, observed, direct, constants, ignores_masks)

    def under(self, shield: Shield) -> "Experiment":
        """With a shield that has grown out of its own."""
        observed = shield if self.observed is self.shield else self.observed
        return replace(self, shield=shield, observed=observed)

    def runs(self, episodes: Episodes, key: tuple[int, ...], warns: bool = False) -> Runs:
        """Put the episodes under a guard. It ``warns`` once where nothing is allowed, if asked."""
        shield, count = self.shield or self._no_shield(), len(episodes.states)
        if self.direct and shield.reads_environment:
            shield = self._no_shield()  # Only the wrapper that holds it can know its plans.
        options = self.enforcement or Enforcement(shield, self.choices)
        options = options.relaxed(warns and self.shield is not None)
        options.seed(key)
        options.state = self.state
        guard, observed = guard_for(shield, options, count, episodes.envs), None
        # An agent may observe the memory of another shield than the one that it acts under.
        if self.observed is shield:
            observed = guard
        elif self.observed is not None:
            observed = guard_for(self.observed, options.relaxed(), count, episodes.envs)
        envs = [*map(_under_shield, episodes.envs)]
        constants = self.constants and self.constants.of_copies(envs)
        return Runs(episodes, guard, self.safety, observed, self.direct, constants)

    def run(self, episodes: Episodes, key: tuple[int, ...]) -> Iterator[Tick]:
        """Play the episodes to their ends under the policy."""
        rng, runs = np.random.default_rng((*key, 2)), self.runs(episodes, key)
        notes: dict[str, Any] = {}

        def choose(step: int) -> tuple[Ints | None, Any]:
            states, bare, memory = episodes.states, episodes.observations(), runs.features()
            spared = self.ignores_masks and runs.guard.masks_on_request
            masks = (
                np.ones((len(states), runs.guard.shield.n_actions), bool) if spared else runs.masks
            )
            seen = self.extras.batch(bare, memory, masks) if self.extras else bare
            view = View(states, seen, masks, step, rng, bare, memory, runs.numbers, notes)
            wanted = self.policy(view)
            return None if self.direct else self.choices.any_columns(wanted, len(states)), wanted

        # With no shield, nothing in the user's own loop would replace an action.
        return runs.play(choose, self.max_steps, replace=self.shield is not None)

    def _no_shield(self) -> Shield:
        space, count = self.env.action_space, len(self.choices.actions)
        if self.direct and isinstance(space, gym.spaces.Discrete):
            count = int(space.n)
        return NoShield(self.variables, count)

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"guard": "enforcement", "display": "extras"}  # By release 3.
        vars(self).update({renamed.get(key, key): value for key, value in state.items()})

    @property
    def batch_size(self) -> int:
        """Fixed, so that a seed gives the same runs however the batches are spread."""
        return 2500 if self.is_native else 50

    @property
    def is_native(self) -> bool:
        """Whether its episodes are rows of one array, and not copies of the environment."""
        return is_native(self.env) and not (self.shield and self.shield.reads_environment)

    def open(
        self, count: int, key: tuple[int, ...], copies: bool = False
    ) -> contextlib.AbstractContextManager[Episodes]:
        """Start ``count`` episodes whose randomness depends on ``key`` alone."""
        if self.is_native and not copies:
            return contextlib.nullcontext(NativeEpisodes(self.env.unwrapped, count, (*key, 1)))
        return PlainEpisodes.opened(self.env, count, (*key, 1), self.choices, self.state)

    def start(self, count: int, key: tuple[int, ...]) -> Episodes:
        """Like `open`, for episodes that go on restarting while other code runs."""
        if self.is_native:
            return NativeEpisodes(self.env.unwrapped, count, key)
        return PlainEpisodes.lasting(self.env, count, key, self.choices, self.state)


def as_gymnasium(env: object, shield: Shield | None) -> Env:
    """With an adapter, if the shield was made with one, or if a step of a copy shows the need."""
    checked = adapted_for(env, shield)
    return adapted_by_trial(checked) if shield is None and is_bare(checked) else checked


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
    chooses = getattr(policy, "gives_points", not is_blind(policy) and not hasattr(policy, "act"))
    free = chooses or env.action_space != core.action_space
    if picked is None and isinstance(core.action_space, gym.spaces.Box) and free:
        return Actions.open()
    if picked is None and (unlisted := unlisted_actions(core.action_space)) is not None:
        return unlisted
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


def _under_shield(env: Env) -> Env:
    """The environment with only those wrappers that come after the shield's check."""
    wrapper = shield_layer(env)
    return env if wrapper is None else wrapper.env
