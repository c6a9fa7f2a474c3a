"""Tests a snapshot before it is trusted: the same actions must give the same results.

The user's environment is never stepped. Its place is taken by a copy that is reset and then runs
on, as the real one would, while a twin is restored from it again and again.
"""

import collections
import logging
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env
from shieldgym.adapters.snapshots.copier import GENERATORS, Saved
from shieldgym.adapters.snapshots.twin import Snapshot, Twin
from shieldgym.errors import ShieldGymError

TINY = 1e-2
"""A difference up to this, as a share of the value or of 1, counts as noise."""

_TRIALS, _STEPS = 40, 3
_RESULTS = ("the observation", "the reward", "terminated", "truncated", "info")
_MOST_ASTRAY = 0.25
"""An engine that hides some of its state may go astray in this share of the trials, at a contact.
That counts as noise too."""


class Faithfulness(NamedTuple):
    """How well snapshots of an environment foretell its steps."""

    error: float
    """The usual greatest difference over a few steps, under the same draws. 0 is exact."""
    is_random: bool
    """Whether other draws gave other results."""
    uses_globals: bool
    """Whether a step draws from one of `Twin.shared_generators`, such as `np.random`."""


def check_snapshots(env: Env, sample: Callable[[], Any], seed: int = 0) -> Faithfulness:
    """Compare runs under the actions of ``sample()``. It raises if snapshots cannot be trusted."""
    real, twin = Twin(env), Twin(env)
    real.seed([seed])
    shared = real.shared_generators()
    gaps, is_random, uses_globals, ended = [], False, False, True
    with generators.seeded(shared, [seed]):
        for trial in range(_TRIALS):
            if ended:
                real.reset()
            snapshot, actions = twin.save(real.env), [sample() for _ in range(_STEPS)]
            runs, stand_ins = [], twin.stand_ins
            for draws in (2 * trial, 2 * trial + 1):
                twin.restore(snapshot)
                twin.seed([draws])
                runs.append(_run(twin, actions, shared, draws))
            is_random = is_random or difference(runs[0][0], runs[1][0])[0] > 0
            uses_globals = uses_globals or runs[0][2]
            for own in (real, twin):
                own.seed([2 * trial + 1])
            for generator, stand_in in stand_ins:  # It gets the draws of the twin's last run.
                generators.set_state(generator, generators.state_of(stand_in))
            expected, ended, _ = _run(real, actions, shared, 2 * trial + 1)
            gaps.append(difference(expected, runs[1][0]))
    astray = [gap for gap in gaps if gap[0] > TINY]
    if len(astray) > _MOST_ASTRAY * _TRIALS:
        part, _ = collections.Counter(part for _, part in astray).most_common(1)[0]
        raise ShieldGymError(
            f"A copy of {type(real.core).__name__} does not step as the original does: {part} "
            f"differs by up to {max(gap for gap, _ in astray):.3g}, in {len(astray)} of {_TRIALS} "
            "trials. Some of its state is kept outside it, as in a global variable, a class "
            "attribute or a library. Keep it in attributes, and draw from self.np_random."
        )
    error = max(gap for gap, _ in gaps if gap <= TINY)
    return Faithfulness(max(error, TINY * bool(astray)), is_random, uses_globals)


def _run(
    twin: Twin, actions: list[Any], shared: list[Any], draws: int
) -> tuple[dict[str, Any], bool, bool]:
    """The results by name, whether the episode ended, and whether a ``shared`` generator drew."""
    generators.reseed(shared, [draws])
    before, ended = generators.states_of(shared), False
    results: dict[str, Any] = {}
    for number, action in enumerate(actions):
        try:
            result = twin.env.step(action.copy() if isinstance(action, np.ndarray) else action)
        except Exception as error:
            raise ShieldGymError(
                f"A copy of {type(twin.core).__name__} failed in step({action}) "
                f"({type(error).__name__}: {error})."
            ) from error
        named = dict(zip(_RESULTS, result, strict=True)) | _attributes(twin.save())
        results |= {f"{name}@{number}": x for name, x in _numbers(named, "", set())}
        if ended := bool(result[2] or result[3]):
            break
    return results, ended, generators.states_of(shared) != before


def are_equal(one: Snapshot, other: Snapshot) -> bool:
    """Whether two snapshots of one twin hold the same values."""
    first, second = (dict(_numbers(_attributes(x), "", set())) for x in (one, other))
    return difference(first, second)[0] == 0


def difference(one: dict[str, Any], other: dict[str, Any]) -> tuple[float, str]:
    """The first gap between named values that is not tiny, or else the greatest; and its name."""
    worst = 0.0, ""
    for name in one | other:
        gap = _gap(one.get(name), other.get(name))
        if gap > worst[0]:
            worst = gap, name.partition("@")[0]
        if gap > TINY:
            break
    return worst


def _gap(one: Any, other: Any) -> float:
    if not (isinstance(one, np.ndarray) and isinstance(other, np.ndarray)):
        return 0.0 if type(one) is type(other) and one == other else math.inf
    if one.shape != other.shape:
        return math.inf
    same = (one == other) | (np.isnan(one) & np.isnan(other))
    with np.errstate(all="ignore"):
        gaps = np.abs(one - other) / np.maximum(np.abs(one), 1)
    return float(np.nan_to_num(gaps[~same], nan=math.inf).max(initial=0))


def _attributes(snapshot: Snapshot) -> dict[str, Any]:
    *wrappers, core = snapshot.attributes
    named = {f"`{name}`": x for name, x in core.items() if name not in ("_np_random_seed", "P")}
    for depth, attributes in enumerate(wrappers):
        named |= {f"`{name}` of wrapper {depth + 1}": x for name, x in attributes.items()}
    return named


def _numbers(value: Any, name: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """Each array of numbers and each text within a value, with its path."""
    if isinstance(value, int | float | np.number | np.bool_ | np.ndarray):
        if np.asarray(value).dtype.kind in "biuf":
            yield name, np.array(value, np.float64)
    elif isinstance(value, str | bytes | None | set | frozenset):
        yield name, value
    elif id(value) not in seen and not isinstance(value, (gym.Env, gym.Space, type, *GENERATORS)):
        seen = seen | {id(value)}
        if isinstance(value, list | tuple | collections.deque):
            parts = {f"[{index}]": part for index, part in enumerate(value)}
        elif isinstance(value, dict):
            parts = {f"[{key!r}]" if name else key: part for key, part in value.items()}
        elif not callable(value) and not isinstance(value, logging.Logger | ModuleType):
            own = value.contents() if isinstance(value, Saved) else getattr(value, "__dict__", {})
            parts = {f".{key}": part for key, part in own.items()}
        else:
            parts = {}
        for path, part in parts.items():
            inner = f"{name[:-1]}{path}`" if name.endswith("`") else name + path
            yield from _numbers(part, inner, seen)
