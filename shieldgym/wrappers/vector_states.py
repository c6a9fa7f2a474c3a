"""Getting at the environments, and their true states, inside a Gymnasium vector environment."""

import pickle
import warnings
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from shieldgym.adapters.inspection.effects import attributes_assigned_by
from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.paths import segments, value_at
from shieldgym.adapters.state import StateSource, as_state, state_names, state_reader
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.wrappers.step_recorder import StepRecorder


def vector_layers(env: Any) -> list[Any]:
    """The vector wrappers from the outside in, and last the vector environment itself."""
    return [env, *vector_layers(env.env)] if isinstance(env, VectorWrapper) else [env]


class VectorStates:
    """Reads the ``(num_envs, k)`` true states of an unwrapped vector environment."""

    _by_copies = False
    """Whether other processes must send their whole environments, since a name would mislead."""

    def __init__(self, core: Any, given: StateSource, shield: Shield) -> None:
        self._core, self._of_all = core, given if callable(given) else None
        self._source: Any = None if callable(given) else recall(shield, "state", given)
        self._has_masks = False

    @property
    def can_record(self) -> bool:
        return isinstance(self._core, SyncVectorEnv) and self._of_all is None

    @property
    def envs(self) -> list[Env]:
        """The environments, if they are in this process."""
        return list(self._core.envs) if isinstance(self._core, SyncVectorEnv) else []

    @property
    def sees_finals(self) -> bool:
        """Whether `finals` knows the states that same-step autoreset has replaced."""
        return self.can_record or isinstance(self._core, ModelVectorEnv)

    def __call__(self) -> Floats:
        core, source = self._core, self._source
        if self._of_all is not None:
            return np.array(self._of_all(core), dtype=np.float64).reshape(core.num_envs, -1)
        if isinstance(core, ModelVectorEnv):
            return core.states.copy()
        if isinstance(core, SyncVectorEnv):
            return _states_of([env.unwrapped for env in core.envs], source)
        if isinstance(core, AsyncVectorEnv):
            if self._by_copies:
                return _states_of(core.get_attr("unwrapped"), source)
            return np.hstack([self._fetch(name) for name in source])
        if type(core).__module__.startswith("gymnasium.envs.classic_control"):
            states = state_reader(core, source)(core)
            return np.array(states, dtype=np.float64).T.copy()  # It has a column an episode.
        raise ShieldGymError(
            f"Cannot tell how {type(core).__name__} lays out its states. "
            "Pass state=lambda envs: ..., returning an array with a row an environment."
        )

    def own_masks(self) -> Any:
        """The results of the environments' own ``action_masks`` methods, if they have them."""
        return self._core.call("action_masks") if self._has_masks else None

    def recorders(self, steps: bool, resets: bool) -> list[StepRecorder]:
        """A recorder for each environment, where one can be had and something wants to know."""
        if not (steps or resets) or not self.can_record:
            return []
        cores = [env.unwrapped for env in self._core.envs]
        read = state_reader(cores[0], self._source)
        return [StepRecorder(core, read, steps) for core in cores]

    def reset_recorders(self) -> list[StepRecorder]:
        """The same for a reset, before which the environments may have no state."""
        envs = self.envs if self.can_record else ()
        return [StepRecorder.for_reset(env.unwrapped, self._source) for env in envs]

    def finals(
        self, states: Floats, infos: dict[str, Any], recorders: list[StepRecorder]
    ) -> Floats | None:
        """Where the last step led each episode, before any reset within that step."""
        if not self.sees_finals:
            return None
        finals = np.array(states if recorders else infos.get("final_info", {}).get("state", states))
        for index, recorder in enumerate(recorders):
            if recorder.final is not None:
                finals[index] = recorder.final
        return finals

    def learn(self, envs: list[Env], copies_travel: bool) -> None:
        """Find out how to read these environments, or others like them in other processes."""
        self._has_masks = all(env.has_wrapper_attr("action_masks") for env in envs)
        if not isinstance(self._core, AsyncVectorEnv) or self._of_all:
            return
        self._source = state_names(envs[0].unwrapped, self._source)
        if not self._source:
            raise ShieldGymError(
                "The states are in other processes, and can only be read by name. Pass "
                "state='name', or put a ShieldWrapper on each environment."
            )
        state_reader(envs[0].unwrapped, self._source)
        names = [segments(name)[0].key for name in self._source]
        hidden = [
            (type(wrapper).__name__, name)
            for env in envs
            for wrapper in list(layers(env))[:-1]
            for name in names
            if hasattr(wrapper, name) or name in attributes_assigned_by(wrapper)
        ]
        self._by_copies = bool(hidden) and copies_travel
        if hidden and not copies_travel:
            warnings.warn(
                "{} has an attribute {!r} of its own, which the shield reads in place of the "
                "state, from another process. Rename it, or put a ShieldWrapper on each "
                "environment.".format(*hidden[0]),
                ShieldGymWarning,
                stacklevel=5,
            )

    def _fetch(self, name: str) -> list[Floats]:
        first = segments(name)[0].key
        holders = (SimpleNamespace(**{first: value}) for value in self._core.get_attr(first))
        return [as_state(value_at(name, holder)) for holder in holders]


def _states_of(cores: Any, source: StateSource) -> Floats:
    read = state_reader(cores[0], source)
    values = [*map(read, cores)]
    try:
        return np.array(values, np.float64).reshape(len(cores), -1)
    except (TypeError, ValueError):
        return np.array([*map(as_state, values)])


def look_inside(core: Any, reader: VectorStates) -> tuple[list[Any], list[Any], list[Env]]:
    """The unwrapped environments of a vector, as they are now, and the wrappers around them.

    Last come the whole environments. For other processes, those are closed ones made alike.
    """
    if isinstance(core, SyncVectorEnv):
        envs = list(core.envs)
        cores, travel = [env.unwrapped for env in envs], False
    elif isinstance(core, AsyncVectorEnv):
        made = {id(make): make for make in core.env_fns}
        twins = {key: _after_reset(make()) for key, make in made.items()}
        envs = [twins[id(make)] for make in core.env_fns]
        travel = all(_travels(env.unwrapped) for env in twins.values())
        cores = list(core.get_attr("unwrapped")) if travel else [env.unwrapped for env in envs]
    else:
        return [core], [], []
    reader.learn(envs, travel)
    if isinstance(core, AsyncVectorEnv):
        for twin in twins.values():
            twin.close()
    return cores, [wrapper for env in envs for wrapper in list(layers(env))[:-1]], envs


def _after_reset(env: Env) -> Env:
    """Some attributes appear only with a reset. A wrapper's reset may step, so it is left out."""
    env.unwrapped.reset()
    return env


def _travels(core: Env) -> bool:
    """Whether another process can send it whole. An attempt that failed would end that process."""
    if isinstance(core, gym.utils.EzPickle) or core.render_mode is not None or callable(core):
        return False
    try:
        pickle.loads(pickle.dumps(core))
    except Exception:
        return False
    return True
