"""What an agent learns on: the checked environment, its inputs, and the futile actions."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, unknown
from shieldgym.models.compiled import CompiledModel
from shieldgym.rollouts.episodes import is_native
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.plain_episodes import shield_layer
from shieldgym.rollouts.view import View
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.wrappers.single import ShieldWrapper, options_of


def prepare(
    env: Env, shield: Shield | PathLike | None, continuous: bool = False, **options: Any
) -> Experiment:
    """Like `Experiment.prepare`, but it also accepts an environment with no safety rule.

    With ``continuous``, the agent gives any point of the `Box`.
    """
    core = env.unwrapped
    shielded = shield is not None or has_shield(env)
    if not shielded and options.get("safe") is None and getattr(core, "safe", None) is None:
        options |= {"safe": _always, "state": _no_state, "variables": "s"}
    listed = options.get("actions") is not None
    if continuous and (not isinstance(core.action_space, spaces.Box) or listed):
        raise ShieldGymError(
            f"SAC and continuous=True give any point of a Box, and cannot pick from "
            f"{'actions=' if listed else core.action_space}. Use dqn or ppo."
        )
    experiment = Experiment.prepare(env, _Unknown(continuous), shield, **options)
    if experiment.choices.by_component:
        raise ShieldGymError(
            f"{core.action_space} has too many joint actions for `train` and ShieldVecEnv, which "
            "pick from a list. Put the ProductShield in a ShieldWrapper, and train sb3-contrib's "
            "MaskablePPO or Stable-Baselines3's PPO on that."
        )
    fits = (shielded or continuous) and env.action_space == experiment.choices.space
    if experiment.direct and not fits:
        raise ShieldGymError(
            f"A wrapper changes the action space from {core.action_space} to {env.action_space}. "
            "Leave it out: the agent picks among the environment's own actions."
        )
    return experiment


class _Unknown(NamedTuple):
    """Stands for the agent that is yet to be trained."""

    gives_points: bool

    def act(self, view: View) -> Any:
        raise NotImplementedError


def has_no_list(env: Env, shield: Shield | None, actions: Any) -> bool:
    """Whether the actions are a `Box` of which neither the user nor the shield lists points."""
    wrapper = shield_layer(env)
    shield = shield or (wrapper.shield if wrapper else None)
    own = None if shield is None else shield.spec.actions
    is_listed = actions is not None or not (own is None or own.is_open or own.ranges)
    return isinstance(env.action_space, spaces.Box) and not is_listed


def bounds_of(space: spaces.Space[Any]) -> list[list[float]] | None:
    """The lows and the highs of a `Box`."""
    return (
        np.reshape([space.low, space.high], (2, -1)).tolist()
        if isinstance(space, spaces.Box)
        else None
    )


def has_shield(env: Env) -> bool:
    return shield_layer(env) is not None


def bare(env: Env) -> Env:
    """The environment without an outermost `ShieldWrapper`, since a batch has its own guard."""
    return env.env if isinstance(env, ShieldWrapper) else env


def shows_memory(env: Env) -> bool:
    """Whether a `ShieldWrapper` among its wrappers puts the memory in the observations."""
    extras = (wrapper := shield_layer(env)) and options_of(wrapper)[1]
    return bool(extras and extras.memory)


def judges_safety(experiment: Experiment) -> bool:
    """Whether an episode of this experiment can count as unsafe."""
    return experiment.state is not _no_state


def native_model(env: Env) -> CompiledModel | None:
    """The compiled model, if no wrapper but a shield or a time limit changes it."""
    core = env.unwrapped
    return core if isinstance(core, CompiledModel) and is_native(bare(env)) else None


def input_size(space: spaces.Space[Any]) -> int:
    """How many numbers a network reads."""
    if not space.is_np_flattenable:
        raise ShieldGymError(
            f"Cannot learn from observations in {space}, whose size varies. "
            "Wrap the environment so that it gives a fixed number of values."
        )
    return spaces.flatdim(space)


class Futility:
    """Hides actions where the model declares that they only add cost."""

    def __init__(self, model: CompiledModel | None) -> None:
        self._names = [] if model is None else [variable.name for variable in model.variables]
        self._conditions = []
        for name, text in {} if model is None else model.futile.items():
            assert model is not None
            if name not in model.action_names:
                raise unknown("action in `futile`", name, model.action_names)
            self._conditions.append((list(model.action_names).index(name), model.condition(text)))

    def narrow(self, masks: Bools, states: Floats) -> Bools:
        """``masks`` without the futile actions. A row that would be left empty stays as it is."""
        if not self._conditions:
            return masks
        values = dict(zip(self._names, states.T, strict=True))
        narrowed = masks.copy()
        for column, condition in self._conditions:
            narrowed[:, column] &= np.logical_not(condition(values))
        emptied = count_allowed(narrowed) == 0
        if emptied.any():
            narrowed[emptied] = masks[emptied]
        return narrowed


def count_allowed(masks: Bools) -> Any:
    """Count each mask's actions. A product is much faster than ``sum`` along a short axis."""
    return masks.view(np.uint8) @ np.ones(masks.shape[1], np.int32)


def _always(state: Floats) -> bool:
    return True


def _no_state(core: Any) -> float:
    return 0.0
