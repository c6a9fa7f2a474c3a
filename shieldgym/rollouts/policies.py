"""Everything that can choose actions for a batch of runs, behind one call."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.errors import ShieldGymError, quoted, require_choice
from shieldgym.rollouts.predictors import Predictor
from shieldgym.rollouts.view import Policy, Setting, View
from shieldgym.shields.base import Shield
from shieldgym.wrappers.choices import Choices, random_allowed


def is_blind(policy: Any) -> bool:
    """Whether it is one of ours, which look at nothing but the masks."""
    return policy is None or isinstance(policy, str)


def as_policy(policy: Any, setting: Setting) -> tuple[Policy, Shield | None]:
    """Take what `evaluate` takes as a policy. An object's ``act(view)`` comes first.

    Also returns the shield whose memory it observes, if any.
    """
    if is_blind(policy):
        name = require_choice("policy", policy or "random", ("random", "first"))
        if setting.own_actions:
            return _Simple(name, setting.choices), None
        return _Outer(name, setting.action_space), None
    if hasattr(policy, "act") and (_takes(policy.act, 1) or not hasattr(policy, "predict")):
        observed = getattr(policy, "observed", None)
        return policy.act, observed if isinstance(observed, Shield) else None
    if hasattr(policy, "predict"):
        predictor = Predictor(policy, setting)
        return predictor, predictor.observed
    if not _takes(policy, 2):
        raise ShieldGymError(
            f"{quoted(policy)} is not a policy. Give 'random', 'first', an agent with predict, "
            "or function(observations, masks) that returns an action for each row."
        )
    return (lambda view: policy(view.observations, view.masks.copy())), None


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class _Simple:
    name: str
    choices: Choices

    def __call__(self, view: View) -> Any:
        if self.name == "first":
            return self.choices.agent_actions(self.choices.pick(view.masks, None))
        columns, ranges = self.choices.pick(view.masks, view.rng), self.choices.actions.ranges
        if ranges is None or not self.choices.continuous:
            return self.choices.agent_actions(columns)
        points = ranges.at(columns, view.rng.random((len(columns), ranges.size)))
        return points.reshape(len(columns), *(self.choices.space.shape or ()))


@dataclass(frozen=True)
class _Outer:
    """The same in a wrapper's action space, where the masks may say nothing."""

    name: str
    space: spaces.Space[Any]

    def __call__(self, view: View) -> Any:
        if isinstance(self.space, spaces.Discrete):
            fits = view.masks.shape[1] == self.space.n
            masks = view.masks if fits else np.ones((len(view.masks), self.space.n), bool)
            first = self.name == "first"
            return self.space.start + (
                masks.argmax(1) if first else random_allowed(masks, view.rng)
            )
        if self.name == "first":
            raise ShieldGymError(f"{self.space} has no first action. Use the policy 'random'.")
        if not view.notes:
            view.notes["space"] = copy.deepcopy(self.space)
            view.notes["space"].seed(int(view.rng.integers(2**62)))
        return [view.notes["space"].sample() for _ in view.masks]
