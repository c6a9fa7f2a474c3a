"""Getting at the true states inside a Gymnasium vector environment."""

from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.reading.state import StateSource, as_state, state_names, state_reader
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.wrappers.guard import warn_of_action_changers


class VectorStates:
    """Reads the ``(num_envs, k)`` true states of an unwrapped vector environment."""

    def __init__(self, core: Any, given: StateSource, shield: Shield) -> None:
        self._core, self._of_all = core, given if callable(given) else None
        self._source: Any = None if callable(given) else recall(shield, "state", given)
        self.sample: Any = core
        """One of its environments, to check the shield against."""
        self._has_masks = False
        if isinstance(core, SyncVectorEnv | AsyncVectorEnv):
            one = core.envs[0] if isinstance(core, SyncVectorEnv) else core.env_fns[0]()
            self.sample, self._has_masks = one.unwrapped, one.has_wrapper_attr("action_masks")
            warn_of_action_changers(one)
            if isinstance(core, AsyncVectorEnv):
                one.reset()
                self._source = state_names(self.sample, self._source)
                one.close()
                if not self._source and not self._of_all:
                    raise ShieldGymError(
                        "The states are in other processes, and can only be read by name. Pass "
                        "state='name', or put a ShieldWrapper on each environment."
                    )

    def __call__(self) -> Floats:
        core, source = self._core, self._source
        if self._of_all is not None:
            return np.array(self._of_all(core), dtype=np.float64).reshape(core.num_envs, -1)
        if isinstance(core, ModelVectorEnv):
            return core.states.copy()
        if isinstance(core, AsyncVectorEnv):
            return np.hstack([[*map(as_state, core.get_attr(name))] for name in source])
        read = state_reader(self.sample, source)
        if isinstance(core, SyncVectorEnv):
            return np.array([as_state(read(env.unwrapped)) for env in core.envs])
        if type(core).__module__.startswith("gymnasium.envs.classic_control"):
            return np.array(read(core), dtype=np.float64).T.copy()  # It has a column an episode.
        raise ShieldGymError(
            f"Cannot tell how {type(core).__name__} lays out its states. "
            "Pass state=lambda envs: ..., returning an array with a row an environment."
        )

    def own_masks(self) -> Any:
        """The results of the environments' own ``action_masks`` methods, if they have them."""
        return self._core.call("action_masks") if self._has_masks else None
