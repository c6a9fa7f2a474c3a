"""Whether a shield fits what it is put on: each environment, and the wrappers between."""

import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from shieldgym.adapters.identity import check_fit
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.shields.base import Shield
from shieldgym.spec.actions import Actions
from shieldgym.wrappers.constant_checks import ConstantChecks, FetchedChecks
from shieldgym.wrappers.memory import reads
from shieldgym.wrappers.vector_states import VectorStates, look_inside, vector_layers

_REPEATERS = ("MaxAndSkipObservation", "MaxAndSkipEnv", "RepeatAction", "StickyActionEnv")


def warn_of_action_changers(inside: Iterable[Any]) -> None:
    """Warn of wrappers under a shield that could turn a safe action into another."""
    for kind in dict.fromkeys(map(type, filter(changes_actions, inside))):
        warnings.warn(
            f"{kind.__name__} changes or repeats actions after the shield has checked "
            "them, so they may be unsafe. Put it outside the shield.",
            ShieldGymWarning,
            stacklevel=3,
        )


def changes_actions(wrapper: Any) -> bool:
    """Whether it is of a kind that is known to change or repeat actions."""
    repeats = any(base.__name__ in _REPEATERS for base in type(wrapper).__mro__)
    return repeats or isinstance(wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper)


def check_vector(
    shield: Shield, env: Any, reader: VectorStates, allow_mismatch: bool
) -> tuple[Actions, ConstantChecks]:
    """`check_fit` for every environment. Returns their actions, and their later checks."""
    space, (cores, inside, singles) = env.single_action_space, look_inside(env.unwrapped, reader)
    inside += vector_layers(env)[:-1]
    if any(isinstance(layer, gym.wrappers.vector.DictInfoToList) for layer in inside):
        raise ShieldGymError("The shield needs infos as a dict. Put DictInfoToList outside it.")
    actions = check_fit(shield, cores[0], space, allow_mismatch)
    checks = _constant_checks(shield, env.unwrapped, singles, not allow_mismatch)
    for index, core in enumerate(cores[1:], 1):
        try:
            check_fit(shield, core, space, allow_mismatch)
        except ShieldGymError as error:  # Release 1 accepted these, so they stay accepted.
            problem = f"Sub-environment {index} may be unsafe. {error}"
            warnings.warn(problem, ShieldGymWarning, stacklevel=3)
            checks.active = False
            break
    checks.before_reset(changes_actions)
    warn_of_action_changers(vector_layers(env)[:-1] if shield.reads_environment else inside)
    if "reward" in reads(shield) and not reader.can_record:
        for name in dict.fromkeys(type(w).__name__ for w in inside if _may_change_rewards(w)):
            warnings.warn(
                f"The shield's rule reads the reward, which {name} may change before the shield "
                "sees it. Put it outside the shield, or put a ShieldWrapper on each environment.",
                ShieldGymWarning,
                stacklevel=3,
            )
    return actions, checks


def _constant_checks(shield: Shield, vector: Any, envs: list[Any], active: bool) -> ConstantChecks:
    if isinstance(vector, gym.vector.SyncVectorEnv):
        return ConstantChecks(shield, envs, active, numbered=len(envs) > 1)
    if isinstance(vector, ModelVectorEnv):
        model: Any = vector.model
        return ConstantChecks(shield, [model] * isinstance(model, gym.Env), active)
    return FetchedChecks(shield, vector, envs, active)


def _may_change_rewards(wrapper: Any) -> bool:
    owner = next(kind for kind in type(wrapper).__mro__ if "step" in vars(kind))
    return "Reward" in owner.__name__ or not owner.__module__.startswith("gymnasium.")
