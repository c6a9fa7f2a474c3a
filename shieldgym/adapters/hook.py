"""Models in plain Python: a hook that simulates a step from a state, or from a batch of them."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.adapters.state import CannotSetState, StateSetter
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.fingerprints import fingerprint
from shieldgym.spec.action_ranges import draw_shares
from shieldgym.spec.actions import Actions
from shieldgym.spec.rules.info import info_number
from shieldgym.spec.variables import Variable, describe_state

Hook = Callable[[Any, Any], Any]

_RECHECKED_STATES = 24


class HookSimulator(Simulator):
    """Calls ``hook(state, action)``, which returns the next state.

    It may return ``(next_state, reward, terminated)`` instead. A ``batched`` hook takes and
    returns arrays with a row a state. Where an action is a range, the rows of ``noise`` are the
    shares that say which point of it runs; if there are none, points are drawn.
    """

    def __init__(
        self,
        core: Any,
        hook: Hook,
        batched: bool,
        variables: tuple[Variable, ...],
        actions: Actions,
        starts: Floats,
        way: str = "hook",
    ) -> None:
        super().__init__(variables, actions, starts)
        self.core, self.hook, self.batched, self.way = core, hook, batched, way
        self._env_actions = actions.for_env(core.unwrapped.action_space)
        self._share_rng = np.random.default_rng(0)

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        call = self._step_batch if self.batched else self._step_each
        before = generators.states_of(self.generators)
        points = self._points(action, noise, states.shape[1])
        outcome = call(states, action, points)
        if generators.states_of(self.generators) != before:
            return outcome
        # No generator has moved. Either the hook is deterministic, or it copies or restores the
        # generators. In that case every call had the same noise, and they must be advanced for it.
        generators.advance(self.generators)
        sample = slice(None, None, max(states.shape[1] // _RECHECKED_STATES, 1))
        some = None if points is None else points[sample]
        if self.batched or _same(outcome, sample, call(states[:, sample], action, some)):
            return outcome
        return self._step_each(states, action, points, self._advancing)

    def step_once(self, states: Floats, action: int, shares: Floats) -> Outcome:
        """Call the hook, with the generators as they are."""
        points = self._points(action, shares, states.shape[1])
        return (self._step_batch if self.batched else self._step_each)(states, action, points)

    def _points(self, action: int, shares: Floats, count: int) -> Floats | None:
        """The action of each step, if the column is a range."""
        if (ranges := self.actions.ranges) is None:
            return None
        rows = shares.T if len(shares) else draw_shares(self._share_rng, count, ranges.size)
        return ranges.at(action, rows).reshape(count, *self._env_actions[action].shape)

    def _advancing(self, state: Floats, action: Any) -> Any:
        generators.advance(self.generators)
        return self.hook(state, action)

    def _step_each(
        self, states: Floats, action: int, points: Floats | None, given: Hook | None = None
    ) -> Outcome:
        size, count = states.shape
        hook = given or self.hook
        taken = itertools.repeat(self._env_actions[action]) if points is None else points
        shared = self.actions.space != "discrete"
        successors, reward, ended = np.empty((count, size)), np.empty(count), np.empty(count, bool)
        reports, i, result = False, 0, None
        info = np.empty((len(self.info_names), count)) if self.info_names else None
        for i, (state, env_action) in enumerate(zip(states.T.copy(), taken, strict=False)):
            try:
                result = hook(state, env_action.copy() if shared else env_action)
            except Exception as error:
                raise self._failure(error, states[:, i], action) from error
            try:
                if reports or (i == 0 and (reports := _reports_step(result, size))):
                    result, gain, end = result
                    try:
                        reward[i], ended[i] = gain, end
                    except (TypeError, ValueError):
                        reward[i], ended[i] = self._single(gain, end, states[:, i], action)
                if result is None or (size > 1 and len(result) != size):
                    raise ValueError
                successors[i] = result
            except (TypeError, ValueError):
                raise self._wrong_result(result, states[:, i], action) from None
            if info is not None:
                assert isinstance(self.hook, StateSetter)
                info[:, i] = [info_number(name, self.hook.info) for name in self.info_names]
        if not reports:
            return Outcome(successors.T.copy(), info=info)
        return Outcome(successors.T.copy(), reward, ended, None, info)

    def _step_batch(self, states: Floats, action: int, points: Floats | None) -> Outcome:
        size, count = states.shape
        env_actions = np.repeat(np.array([self._env_actions[action]]), count, axis=0)
        try:
            result = self.hook(states.T.copy(), env_actions if points is None else points.copy())
        except Exception as error:
            if count > 1:  # Halving finds the state to blame, and raises for it.
                for half in np.array_split(np.arange(count), 2):
                    own = None if points is None else points[half]
                    self._step_batch(states[:, half], action, own)
            raise self._failure(error, states[:, 0], action, count) from error
        extras: tuple[Any, ...] = ()
        try:
            if isinstance(result, tuple) and len(result) == 3 and np.ndim(result[0]) == 2:
                result, reward, ended = result
                if np.ndim(reward) > 1 or np.ndim(ended) > 1:
                    self._single(
                        np.atleast_1d(reward)[0], np.atleast_1d(ended)[0], states[:, 0], action
                    )
                    reward, ended = np.ravel(reward), np.ravel(ended)
                extras = np.full(count, reward, np.float64), np.full(count, ended, bool)
            successors = np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError):
            raise self._wrong_result(result, states[:, 0], action) from None
        if successors.shape not in [(count, size), (count,) * (size == 1) or None]:
            raise ShieldGymError(
                f"The batched hook returned shape {successors.shape} for states of shape "
                f"{(count, size)}. Return one row for each state."
            )
        return Outcome(successors.reshape(count, size).T.copy(), *extras)

    def seeded(self, key: Sequence[int]) -> contextlib.AbstractContextManager[None]:
        return generators.seeded([*self.generators, self._share_rng], key)

    @cached_property
    def generators(self) -> list[Any]:
        return generators.find_generators(self.core, self.hook)

    def fingerprint(self) -> str:
        classes = [kind for kind in type(self.core).__mro__ if kind.__module__ != "gymnasium.core"]
        methods = [v for kind in classes for v in vars(kind).values() if inspect.isfunction(v)]
        return fingerprint(getattr(self.hook, "__func__", self.hook), *methods, objects=False)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "generators"}

    def _where(self, state: Floats, action: int) -> str:
        text = describe_state(self.variables, state.tolist(), digits=17)
        return f"state ({text}) with action {self.actions.names[action]}"

    def _failure(self, error: Exception, state: Floats, action: int, count: int = 1) -> Exception:
        if isinstance(error, CannotSetState):
            return error
        among = f", the first of a batch of {count}" if count > 1 else ""
        remedy = "Make it handle every state in the grid, or narrow the grid."
        if self._fails_at_start(action):
            remedy = "It fails in a start state too, so the grid is not the cause. States are "
            remedy += "float64 arrays; a library such as Box2D may need float(x) for each entry."
        return ShieldGymError(
            f"The simulator raised {type(error).__name__}: {error} in {self._where(state, action)}"
            f"{among}. {remedy}"
        )

    def _fails_at_start(self, action: int) -> bool:
        starts, env_action = self.starts[:1].copy(), self._env_actions[action]
        try:
            for start in starts:
                self.hook(
                    *((starts, np.array([env_action])) if self.batched else (start, env_action))
                )
        except Exception:
            return True
        return False

    def _single(self, reward: Any, ended: Any, state: Floats, action: int) -> tuple[float, bool]:
        """The reward and ``terminated`` of one step, which may each be an array of one entry."""
        numbers = []
        for name, value in (("reward", reward), ("terminated", ended)):
            try:
                numbers.append(float(np.asarray(value).item()))
            except (TypeError, ValueError):
                raise ShieldGymError(
                    f"The simulator's `{name}` is {quoted(value)}, not one number, in "
                    f"{self._where(state, action)}. Return one, such as a vector's sum, or pass "
                    "simulate= with a function that returns only the next state."
                ) from None
        return numbers[0], bool(numbers[1])

    def _wrong_result(self, result: object, state: Floats, action: int) -> ShieldGymError:
        return ShieldGymError(
            f"The simulator returned {quoted(result)} in {self._where(state, action)}. Return the "
            f"next state, of shape ({len(self.variables)},), or (next state, reward, terminated)."
        )


def _same(whole: Outcome, part: slice, again: Outcome) -> bool:
    pairs: Any = zip(whole, again, strict=True)
    return all(a is None or np.array_equal(a[..., part], b, equal_nan=True) for a, b in pairs)


def _reports_step(result: object, size: int) -> bool:
    """Tells ``(next_state, reward, terminated)`` from a state of three numbers."""
    return isinstance(result, tuple) and len(result) == 3 and (size == 1 or np.ndim(result[0]) > 0)
