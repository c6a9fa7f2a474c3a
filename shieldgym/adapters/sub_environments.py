"""Single environments that step as those of a vector do, where those cannot be reached."""

import contextlib
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.adapters.private_copy import wrapped_copy
from shieldgym.errors import ShieldGymError
from shieldgym.models.vector import ModelVectorEnv


def single_forms(vector: Any) -> list[Env]:
    """The model of a natively vectorised environment, if it is ours or Gymnasium's."""
    if isinstance(vector, ModelVectorEnv):
        return [vector.model] if isinstance(vector.model, gym.Env) else []
    if not type(vector).__module__.startswith("gymnasium.envs.") or vector.spec is None:
        return []
    single = gym.make(vector.spec.id).unwrapped
    shared = vars(single).keys() & vars(vector).keys()
    vars(single).update(
        {k: v for k in shared if isinstance(v := vars(vector)[k], float | int | str)}
    )
    return [single]


def as_in_workers(vector: Any, made: Sequence[Env], cores: Sequence[Env] | None) -> list[Env]:
    """Copies of environments ``made`` like an asynchronous vector's, with its present attributes.

    Those come from ``cores`` that the workers sent, or else one by one, if they are plain numbers.
    """
    with contextlib.suppress(ShieldGymError):
        copies = [wrapped_copy(env) for env in made]
        for twin, core in zip(copies, cores or (), strict=False):
            vars(twin.unwrapped).update(vars(core))
        for name, value in vars(made[0].unwrapped).items() if cores is None else ():
            plain = isinstance(value, float | int | np.number) and not name.startswith("_")
            # Asking a worker for what it lacks would end it.
            if plain and all(vector.call("has_wrapper_attr", name)):
                for twin, present in zip(copies, vector.get_attr(name), strict=True):
                    twin.set_wrapper_attr(name, present)
        return copies
    return []
