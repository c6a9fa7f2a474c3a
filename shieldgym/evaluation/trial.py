"""An environment, a policy and a shield, run step by step in batches."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.evaluation.episodes import (
    Episodes,
    NativeEpisodes,
    PlainEpisodes,
    is_native,
    step_limit,
)
from shieldgym.evaluation.policies import Policy, View, as_policy
from shieldgym.formats.load import as_shield
from shieldgym.models.steps import Steps
from shieldgym.reading.identity import check_fit
from shieldgym.reading.layers import Env, layers, require_env
from shieldgym.reading.probes import warn_of_other_physics
from shieldgym.reading.safety import SafeOption, Safety
from shieldgym.reading.state import StateSource
from shieldgym.reading.variables import Names, name_state
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.space.actions import Actions
from shieldgym.space.variables import Variable
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.single import ShieldWrapper

DEFAULT_MAX_STEPS = 1000
"""The length of a run in an environment that has no time limit."""


class Tick(NamedTuple):
    """One step of the runs that are still going."""

    runs: Ints
    """Their numbers within the batch."""
    before: Floats
    masks: Bools
    actions: Ints
    """The columns of the actions that ran, after any replacement."""
    replaced: Bools
    after: Floats
    costs: Floats
    durations: Floats | float
    unsafe: Bools
    lost: Bools
    """Whether the step is unsafe, or starts or ends where nothing is allowed."""
    outside: Bools
    """Whether it starts or ends outside the shield's grid."""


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
        joint = False
        for layer in layers(env):
            if isinstance(layer, ShieldWrapper):
                shield = layer.shield if shield is None else shield
                state = state or layer.state_source
                allow_mismatch = allow_mismatch or layer.allow_mismatch
                joint = layer.action_space != layer.env.action_space
        wrapped = env
        if isinstance(env, ShieldWrapper):  # The batch does its work, and counts it.
            env = env.env
        if shield is None:
            names = name_state(env, variables, state, safe)
            finite = Actions.of(core.action_space, actions, getattr(core, "action_names", None))
        else:
            shield = as_shield(shield)
            names = shield.frame.variables
            finite = check_fit(shield, core, core.action_space, allow_mismatch)
            safe, state = recall(shield, "safe", safe), recall(shield, "state", state)
            if not allow_mismatch:
                warn_of_other_physics(shield, [env], state)
        choices = Choices(finite, core.action_space, joint)
        if env.action_space != core.action_space:
            if not joint or env.action_space != choices.space:
                raise ShieldGymError(
                    f"A wrapper changes the action space from {core.action_space} to "
                    f"{wrapped.action_space}. Leave it out, and map the actions in the policy."
                )
            choices.env_actions = list(range(len(finite)))
        limit = (step_limit(env) or DEFAULT_MAX_STEPS) if max_steps is None else max_steps
        steps = min(require_count("max_steps", limit), step_limit(env) or limit)
        safety = Safety.of_model(
            core, safe, names, finite.names, shield.frame.safe if shield else None
        )
        return cls(env, as_policy(policy, choices), choices, names, shield, safety, state, steps)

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

    def run(self, episodes: Episodes, key: tuple[int, ...]) -> Iterator[Tick]:
        """Step the episodes until each has ended, is unsafe, or has taken `max_steps`."""
        rng = np.random.default_rng((*key, 2))
        runs = np.arange(len(episodes.states))
        masks, empty, outside = self._look(episodes)
        for step in range(self.max_steps):
            before = episodes.states
            chosen = self.policy(View(before, episodes.observations(), masks, step, rng))
            columns = self.choices.columns(chosen, len(runs))
            replaced = ~masks.ravel().take(np.arange(len(runs)) * masks.shape[1] + columns)
            if replaced.any():
                columns = np.where(replaced, self.choices.fallback(chosen, masks), columns)
            steps, truncated = episodes.step(columns)
            unsafe = self.unsafe(steps)
            if step == 0:
                unsafe |= ~self.safety.of_states(before.T)
            next_masks, next_empty, next_outside = self._look(episodes)
            lost = unsafe | empty | (next_empty & ~steps.terminated)
            outside = outside | (next_outside & ~steps.terminated)
            step_taken = runs, before, masks, columns, replaced
            yield Tick(
                *step_taken, steps.states, steps.costs, steps.durations, unsafe, lost, outside
            )
            masks, empty, outside = next_masks, next_empty, next_outside
            going = ~(unsafe | steps.terminated | truncated)
            if not going.any():
                return
            if not going.all():
                episodes.keep(going)
                runs, masks, empty, outside = (
                    runs[going],
                    masks[going],
                    empty[going],
                    outside[going],
                )

    def unsafe(self, steps: Steps) -> Bools:
        """Which steps break the property or the model's own. A NaN cannot be called safe."""
        reward, terminated = steps.unwrapped or (steps.rewards, steps.terminated)
        unsafe: Bools = steps.unsafe | ~self.safety.of_steps(steps.states.T, reward, terminated)
        if np.isnan(steps.states).any():
            unsafe |= np.isnan(steps.states).any(axis=1)
        return unsafe

    def _look(self, episodes: Episodes) -> tuple[Bools, Bools, Bools]:
        """The masks, where nothing is really allowed, and where the state is out of bounds."""
        count = len(episodes.states)
        if self.shield is None:
            allowed, outside = (
                np.ones((count, len(self.choices.actions)), bool),
                np.zeros(count, bool),
            )
        else:
            labels = self.shield.labels_at(self.shield.as_states(episodes.states))
            allowed, outside = self.shield.masks.take(labels, axis=0), labels == -2
        return *combine(allowed, episodes.own_masks()), outside
