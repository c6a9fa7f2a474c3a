"""What an environment really did under its wrappers, which may change, repeat or hide a step."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.state import as_state
from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.memory import as_reward

_TRANSPARENT = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, gym.wrappers.TimeLimit)


def is_bare(env: Env) -> bool:
    """Whether its wrappers are only those of ``gym.make``, which pass each step on as it is."""
    *wrappers, _ = layers(env)
    return all(type(wrapper) in _TRANSPARENT for wrapper in wrappers)


class Move(NamedTuple):
    """One call of ``step``."""

    before: Floats
    action: Any
    after: Floats
    reward: Any
    terminated: bool
    info: Any


class StepRecorder:
    """Within a ``with`` block, notes the steps of one layer, up to its reset if there is one.

    The layer is left as it was, so it may be the user's own. ``read`` gives the true state.
    """

    def __init__(self, layer: Env, read: Callable[[Any], Any], steps: bool = True) -> None:
        self._layer, self._read = layer, read
        self._names = ("reset", "step") if steps else ("reset",)
        self.moves: list[Move] = []
        self.final: Floats | None = None
        """The state that a reset ended."""

    def __enter__(self) -> "StepRecorder":
        own = vars(self._layer)
        self._shadowed = {name: own[name] for name in self._names if name in own}
        self._real = {name: getattr(self._layer, name) for name in self._names}
        own.update({name: getattr(self, f"_{name}") for name in self._names})
        return self

    def __exit__(self, *_: object) -> None:
        own = vars(self._layer)
        for name in self._names:
            own.pop(name, None)
        own.update(self._shadowed)

    def _state(self) -> Floats:
        return as_state(self._read(self._layer.unwrapped))

    def _reset(self, *args: Any, **kwargs: Any) -> Any:
        if self.final is None:
            self.final = self._state()
        return self._real["reset"](*args, **kwargs)

    def _step(self, action: Any) -> Any:
        if self.final is not None:
            return self._real["step"](action)
        before, result = self._state(), self._real["step"](action)
        ended = _terminated(result, self._layer)
        self.moves.append(Move(before, action, self._state(), result[1], ended, result[-1]))
        return result


@contextlib.contextmanager
def recording(recorders: Sequence[StepRecorder]) -> Iterator[None]:
    """One ``with`` block for many recorders."""
    try:
        for recorder in recorders:
            recorder.__enter__()
        yield
    finally:
        for recorder in recorders:
            recorder.__exit__()


def _terminated(result: Sequence[Any], layer: Env) -> bool:
    """Gymnasium's flag, also from safety-gymnasium's six values and from Gym's four."""
    if len(result) == 4:
        return bool(result[2]) and not result[3].get("TimeLimit.truncated", False)
    flag = result[-3] if len(result) in (5, 6) else None
    if len(result) != 5 and not isinstance(flag, bool | np.bool_):
        raise ShieldGymError(
            f"{type(layer).__name__}.step returns {len(result)} values, and it is not clear which "
            "is `terminated`. Return Gymnasium's five, and put the others in the info."
        )
    return bool(flag)


def rounds(recorders: Sequence[StepRecorder], choices: Choices) -> Iterator[tuple[Ints, Step]]:
    """Every recorder's first step, then every second one, each with the recorders' indices."""
    for turn in range(max(len(recorder.moves) for recorder in recorders)):
        rows = [i for i, recorder in enumerate(recorders) if len(recorder.moves) > turn]
        before, actions, after, rewards, ends, infos = zip(
            *(recorders[i].moves[turn] for i in rows), strict=True
        )
        columns, numbers = choices.env_columns(actions), np.array([*map(as_reward, rewards)])
        step = Step(np.array(before), columns, np.array(after), numbers, np.array(ends), infos)
        yield np.array(rows), step
