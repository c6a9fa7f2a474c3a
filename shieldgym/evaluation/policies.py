"""Everything that can choose actions for a batch of runs, behind one call."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, quoted, require_choice
from shieldgym.wrappers.choices import Choices, random_allowed


class View(NamedTuple):
    """What a policy may look at in N runs."""

    states: Floats
    """``(N, k)`` true states."""
    observations: Any
    masks: Bools
    """``(N, n_actions)``, with no row all false."""
    step: int
    """How many steps each of the runs has taken."""
    rng: np.random.Generator


Policy = Callable[[View], Any]


def as_policy(policy: Any, choices: Choices) -> Policy:
    """Take what `evaluate` takes as a policy. An object's ``act(view)`` comes first."""
    if policy is None or isinstance(policy, str):
        return _Simple(require_choice("policy", policy or "random", ("random", "first")), choices)
    if hasattr(policy, "act"):
        act: Policy = policy.act
        return act
    if hasattr(policy, "predict"):
        return _Predictor(policy, frozenset(inspect.signature(policy.predict).parameters))
    try:
        inspect.signature(policy).bind(None, None)
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"{quoted(policy)} is not a policy. Give 'random', 'first', an agent with predict, "
            "or function(observations, masks) that returns an action for each row."
        ) from None
    return lambda view: policy(view.observations, view.masks.copy())


@dataclass(frozen=True)
class _Simple:
    name: str
    choices: Choices

    def __call__(self, view: View) -> Any:
        if self.name == "first":
            return self.choices.agent_actions(view.masks.argmax(axis=1))
        return self.choices.agent_actions(random_allowed(view.masks, view.rng))


@dataclass(frozen=True)
class _Predictor:
    model: Any
    parameters: frozenset[str]

    def __call__(self, view: View) -> Any:
        offered = {"deterministic": True, "action_masks": view.masks}
        taken = {name: value for name, value in offered.items() if name in self.parameters}
        answer = self.model.predict(view.observations, **taken)
        return answer[0] if isinstance(answer, tuple) else answer
