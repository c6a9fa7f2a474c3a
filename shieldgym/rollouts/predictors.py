"""An agent with SB3's ``predict``, given what it was given in training."""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.rollouts.view import Setting, View
from shieldgym.wrappers.observations import (
    ObservationExtras,
    flat_space,
    memory_size,
    network_inputs,
)

_HARMLESS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecTransposeImage", "ScaledRewards")


class Predictor:
    """Reproduces what lay between the environment and the agent, and keeps the agent's own state.

    The agent's spaces tell whether it learned on `ShieldVecEnv`, or saw the memory or the mask.
    """

    def __init__(self, model: Any, setting: Setting) -> None:
        self._model, self._setting = model, setting
        self._parameters = frozenset(inspect.signature(model.predict).parameters)
        chain = list(_vec_layers(model))
        self._seen = getattr(chain[-1] if chain else model, "observation_space", None)
        self._stages = _stages(model, chain)
        self._flat, self._extras = _form(self._seen, setting)
        self.observed = setting.shield if self._extras and self._extras.memory else None
        """The shield whose memory it observes."""
        numbered = spaces.Discrete(len(setting.choices.actions))
        self._numbers = getattr(model, "action_space", None) == numbered and setting.own_actions

    def __call__(self, view: View) -> Any:
        notes, observations = view.notes, self._observe(view)
        count, masks = notes.setdefault("count", len(view.masks)), view.masks
        rows: Ints | None = None
        # Nothing says how an agent's state is laid out, so its batch stays whole: a run that has
        # ended stands in with another's observation.
        stacks = any(isinstance(stage, _Stack) for stage in self._stages)
        if len(masks) < count and (stacks or notes["state"] is not None):
            rows = np.searchsorted(view.runs, np.arange(count)).clip(max=len(masks) - 1)
            observations, masks = _take(observations, rows), masks[rows]
        for number, stage in enumerate(self._stages):
            observations = stage(observations, notes, number)
        offered = {"deterministic": True, "action_masks": masks, "state": notes.get("state")}
        offered["episode_start"] = np.full(len(masks), view.step == 0)
        answer = self._predict(observations, offered)
        actions, *rest = answer if isinstance(answer, tuple) else (answer,)
        notes["state"] = rest[0] if rest and "state" in self._parameters else None
        actions = actions if rows is None else np.asarray(actions)[view.runs]
        return self._setting.choices.agent_actions(np.ravel(actions)) if self._numbers else actions

    def _observe(self, view: View) -> Any:
        if self._extras is None:
            return view.observations
        memory = view.memory if self._extras.memory else None
        if self._flat:
            return network_inputs(self._extras.base, view.bare, memory)
        return self._extras.batch(view.bare, memory, view.masks)

    def _predict(self, observations: Any, offered: dict[str, Any]) -> Any:
        taken = {name: value for name, value in offered.items() if name in self._parameters}
        try:
            return self._model.predict(observations, **taken)
        except (ValueError, AssertionError, IndexError, RuntimeError) as error:
            space = self._setting.observation_space
            if (
                not isinstance(self._seen, spaces.Space)
                or self._seen == space
                or self._extras is not None
            ):
                raise
            raise ShieldGymError(
                f"The agent observes {_brief(self._seen)}, but the environment gives "
                f"{_brief(space)}. Wrap it as in training, or give the agent the VecEnv that it "
                "learned on (load it with env=)."
            ) from error


def _form(seen: Any, setting: Setting) -> tuple[bool, ObservationExtras | None]:
    """Whether the agent reads `ShieldVecEnv`'s rows, and what is added; None for nothing to do."""
    base, width = setting.bare_space, memory_size(setting.shield)
    if not isinstance(seen, spaces.Space) or seen == setting.observation_space:
        return False, None
    for memory in dict.fromkeys((0, width)):
        if base.is_np_flattenable and seen == flat_space(spaces.flatdim(base) + memory):
            return True, ObservationExtras(base, memory)
        for mask in (0, len(setting.choices.actions)):
            if (extras := ObservationExtras(base, memory, mask)).space == seen:
                return False, extras
    return False, None


def _vec_layers(model: Any) -> Iterator[Any]:
    """The VecEnv that an SB3 agent holds, from the outside in."""
    layer = model.get_env() if callable(getattr(model, "get_env", None)) else None
    while layer is not None:
        yield layer
        layer = vars(layer).get("venv")


def _stages(model: Any, chain: list[Any]) -> list[Any]:
    """What its VecEnv does to observations, from the inside out. It warns of what it cannot do."""
    stages: list[Any] = []
    normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normalizer is not None and not any(layer is normalizer for layer in chain):
        stages.append(_Normalize(normalizer))
    for layer in chain[-2::-1]:
        name = type(layer).__name__
        if hasattr(type(layer), "normalize_obs"):
            stages.append(_Normalize(layer))
        elif name == "VecFrameStack" and isinstance(layer.observation_space, spaces.Box):
            stages.append(_Stack(layer.stacked_obs.n_stack, layer.stacked_obs.stack_dimension))
        elif name == "VecTransposeImage" and layer is not chain[0]:
            stages.append(_Transpose())
        elif name not in _HARMLESS:
            _warn(
                f"The agent learned under {name}, which cannot be repeated here, so it may act "
                "otherwise. Give a function(observations, masks) that does what it does."
            )
    # On-policy algorithms keep this observation only under VecNormalize, and they save it.
    kept = getattr(model, "_last_original_obs", None)
    if normalizer is None and kept is not None and not hasattr(model, "replay_buffer"):
        _warn(
            "The agent learned under VecNormalize, and has lost its statistics, so it may see "
            "other inputs than it should. Load it with env=VecNormalize.load(path, envs)."
        )
    return stages


class _Normalize:
    """The statistics are frozen, as SB3 advises for evaluation."""

    def __init__(self, normalizer: Any) -> None:
        self._normalizer = normalizer

    def __call__(self, observations: Any, notes: dict[Any, Any], number: int) -> Any:
        return self._normalizer.normalize_obs(observations)


class _Stack:
    """The last few observations side by side, with zeros for those before the start."""

    def __init__(self, count: int, axis: int) -> None:
        self._count, self._axis = count, axis

    def __call__(self, observations: Any, notes: dict[Any, Any], number: int) -> Any:
        earlier = notes.get(number) or [np.zeros_like(observations)] * self._count
        notes[number] = [*earlier[1:], observations]
        return np.concatenate(notes[number], axis=self._axis)


class _Transpose:
    def __call__(self, observations: Any, notes: dict[Any, Any], number: int) -> Any:
        if isinstance(observations, dict):
            return {key: self(part, notes, number) for key, part in observations.items()}
        return observations.transpose(0, 3, 1, 2) if observations.ndim == 4 else observations


def _take(batch: Any, rows: Ints) -> Any:
    if isinstance(batch, dict):
        return {key: _take(part, rows) for key, part in batch.items()}
    return tuple(_take(part, rows) for part in batch) if isinstance(batch, tuple) else batch[rows]


def _brief(space: spaces.Space[Any]) -> str:
    return f"a Box of shape {space.shape}" if isinstance(space, spaces.Box) else str(space)


def _warn(message: str) -> None:
    warnings.warn(message, ShieldGymWarning, stacklevel=7)
