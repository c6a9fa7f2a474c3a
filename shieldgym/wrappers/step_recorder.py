"""What an environment really did under its wrappers, which may change, repeat or hide a step."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.adapters.foreign import five_values
from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.state import StateSource, as_state, state_reader
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.memory import Rows, as_reward

_TRANSPARENT = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, gym.wrappers.TimeLimit)
_LIBRARIES = ("gymnasium.", "stable_baselines3.common.monitor")


def is_bare(env: Env) -> bool:
    """Whether its wrappers are only those of ``gym.make``, which pass each step on as it is."""
    *wrappers, _ = layers(env)
    return all(type(wrapper) in _TRANSPARENT for wrapper in wrappers)


def needs_recording(env: Env, remembers: bool) -> bool:
    """Whether a guard has to look beneath the wrappers.

    One that ``remembers`` steps needs them as they were. Any other only has to know of ends and
    resets, which the libraries' own wrappers pass on.
    """
    if remembers:
        return not is_bare(env)
    *wrappers, _ = layers(env)
    for wrapper in wrappers:
        for method in (wrapper.step, wrapper.reset):
            home = getattr(method, "__module__", None) or ""
            if not home.startswith(_LIBRARIES) or isinstance(wrapper, gym.wrappers.Autoreset):
                return True
    return False


class Move(NamedTuple):
    """One call of ``step``."""

    before: Floats
    action: Any
    after: Floats
    reward: Any
    terminated: bool
    info: Any


class StepRecorder:
    """Within a ``with`` block, notes the steps and the resets of one layer.

    The layer is left as it was, so it may be the user's own. ``read`` gives the true state.
    """

    def __init__(self, layer: Env, read: Callable[[Any], Any], steps: bool = True) -> None:
        self._layer, self._read = layer, read
        self._names = ("reset", "step") if steps else ("reset",)
        self.moves: list[Move] = []
        """The steps before any reset."""
        self.was_reset = False
        self.final: Floats | None = None
        """The state that the first reset ended."""
        self.opening: list[Move] = []
        """The steps after the last reset."""

    @classmethod
    def for_reset(cls, core: Env, source: StateSource) -> "StepRecorder":
        """For an environment that may not have a state yet."""
        return cls(core, lambda core: state_reader(core, source)(core))

    def hides_end(self, over: bool) -> bool:
        """Whether the layer's episode ended, and the agent's, which may be ``over``, went past."""
        ends = [move.terminated for move in self.moves]
        return any(ends[:-1]) or (any(ends) and not (over or self.was_reset))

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
        if not self.was_reset:
            with contextlib.suppress(Exception):  # Before its first reset it has no state.
                self.final = self._state()
        self.was_reset, self.opening = True, []
        return self._real["reset"](*args, **kwargs)

    def _step(self, action: Any) -> Any:
        # A step may change its action in place.
        before, asked = self._state(), action if type(action) is int else copy.deepcopy(action)
        result = self._real["step"](action)
        ended = bool((result if len(result) == 5 else five_values(result, self._layer))[2])
        move = Move(before, asked, self._state(), result[1], ended, result[-1])
        (self.opening if self.was_reset else self.moves).append(move)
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


class Recorded(NamedTuple):
    """What a batch of unwrapped environments did, in order. Each step has the rows that took it."""

    moves: Sequence[tuple[Rows, Step]] = ()
    restarted: Bools | None = None
    """The rows that were reset after their moves."""
    opening: Sequence[tuple[Rows, Step]] = ()
    """The steps that wrappers took after those resets."""

    @classmethod
    def of(cls, recorders: Sequence[StepRecorder], choices: Choices) -> "Recorded":
        return cls(
            list(_in_rounds([recorder.moves for recorder in recorders], choices)),
            np.array([recorder.was_reset for recorder in recorders]),
            list(_in_rounds([recorder.opening for recorder in recorders], choices)),
        )


def _in_rounds(moves: list[list[Move]], choices: Choices) -> Iterator[tuple[Ints, Step]]:
    """Every row's first step, then every second one, and so on."""
    for turn in range(max(map(len, moves))):
        rows = [i for i, own in enumerate(moves) if len(own) > turn]
        taken = (moves[i][turn] for i in rows)
        before, actions, after, rewards, ends, infos = zip(*taken, strict=True)
        columns, numbers = choices.env_columns(actions), np.array([*map(as_reward, rewards)])
        step = Step(np.array(before), columns, np.array(after), numbers, np.array(ends), infos)
        yield np.array(rows), step
