"""A `Box` of actions cut into ranges, so that a mask can speak of every point of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import NoGrid, ShieldGymError

_RANGES_A_SIDE = {0: 1, 1: 4, 2: 2}
"""By the number of components that can vary: the ranges on each side of a component's centre."""
_TYPES = ("float32", "float64")

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class ActionRanges:
    """Column i holds every action of type ``dtype`` from ``lows[i]`` to ``highs[i]``, inclusive.

    No action is in two columns, so the action that ran tells a shield's memory its column. A
    *share* says where in its range a component is, from 0 at the low end to 1 at the high end.
    """

    lows: Rows
    highs: Rows
    dtype: str

    def __post_init__(self) -> None:
        sizes = {len(row) for row in (*self.lows, *self.highs)}
        if len(sizes) != 1 or 0 in sizes or len(self.lows) != len(self.highs):
            raise ShieldGymError("Each range of actions needs a low and a high end, of one size.")
        if self.dtype not in _TYPES:
            raise ShieldGymError(f"Ranges of actions are {' or '.join(_TYPES)}, not {self.dtype}.")
        with np.errstate(all="ignore"):
            ends = np.array(self.ends)
            is_exact = (ends.astype(self.dtype) == ends).all() and np.isfinite(np.ptp(ends))
        if not is_exact or (ends[0] > ends[1]).any():
            raise ShieldGymError(
                f"The ends of a range of actions must be finite {self.dtype} numbers, in order."
            )

    @classmethod
    def of(cls, space: spaces.Box) -> "ActionRanges":
        """Each component's bounds and centre as single points, and equal ranges between them.

        The points keep the states that only full braking, or only standing still, can hold.
        """
        low, high = space.low.ravel(), space.high.ravel()
        varying = int(np.count_nonzero(low < high))
        reason = None
        if space.dtype not in _TYPES:
            reason = f"are of type {space.dtype}"
        elif (np.abs([low, high]) >= np.finfo(np.float32).max).any():
            reason = "have no bounds"
        elif varying not in _RANGES_A_SIDE:
            reason = f"have {varying} components, and ranges cover {max(_RANGES_A_SIDE)} at most"
        if reason is not None:
            raise no_ranges(f"the actions of {space} {reason}")
        sides = (_pieces(*ends, _RANGES_A_SIDE[varying]) for ends in zip(low, high, strict=True))
        lows, highs = zip(
            *(zip(*own, strict=True) for own in itertools.product(*sides)), strict=True
        )
        return cls(lows, highs, str(space.dtype))

    @property
    def size(self) -> int:
        """The number of components of an action."""
        return len(self.lows[0])

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """The lows and the highs, as arrays with a row for each column."""
        return np.array(self.lows, np.float64), np.array(self.highs, np.float64)

    @cached_property
    def widths(self) -> Floats:
        """Rounded up, so that a share of 1 is sure to reach the high end."""
        lows, highs = self.ends
        widths = highs - lows
        return np.where(lows + widths < highs, np.nextafter(widths, np.inf), widths)

    @property
    def is_point(self) -> Bools:
        """Which columns hold a single action."""
        return np.asarray((self.widths == 0).all(axis=1))

    def at(self, columns: Any, shares: Any) -> Floats:
        """The actions at ``(N, size)`` shares of the columns' ranges."""
        lows, highs = self.ends
        points = np.minimum(lows[columns] + shares * self.widths[columns], highs[columns])
        return np.asarray(points.astype(self.dtype))

    def nearest_in(self, columns: Ints, points: Floats) -> Floats:
        """For each of ``(N, size)`` points, the nearest action of its column."""
        lows, highs = self.ends
        return np.asarray(points.clip(lows[columns], highs[columns]).astype(self.dtype))

    def inside(self, points: Floats) -> Floats:
        """The points within the bounds, and rounded to the type of an action."""
        return points.clip(*self.bounds).astype(self.dtype).astype(np.float64)

    def distances(self, points: Floats) -> Floats:
        """``(N, columns)``: how far each point is from each range, once it is `inside`."""
        (lows, highs), points = self.ends, self.inside(points)[:, None]
        gaps = np.maximum(np.maximum(lows - points, points - highs), 0)
        # Unlike a sum of squares, this is 0 for no gap but 0.
        return np.asarray(np.hypot.reduce(gaps, axis=2))

    def fit(self, space: spaces.Box) -> bool:
        """Whether they are all actions of a space, and of its type."""
        if (str(space.dtype), space.low.size) != (self.dtype, self.size):
            return False
        low, high = self.bounds
        return bool((space.low.ravel() <= low).all() and (high <= space.high.ravel()).all())

    def name(self, first: int, last: int | None = None) -> str:
        """A column in words, or all from one column to another: ``0.25 to 0.5``."""
        ends = zip(self.lows[first], self.highs[first if last is None else last], strict=True)
        least = float(np.finfo(self.dtype).tiny)
        texts = [
            " to ".join(f"{x * (abs(x) >= least) + 0:g}" for x in dict.fromkeys(own))
            for own in ends
        ]
        return texts[0] if self.size == 1 else f"({', '.join(texts)})"

    def stretches(self, allowed: Sequence[bool]) -> list[str]:
        """The allowed columns of actions with one component, with neighbours joined."""
        groups = itertools.groupby(range(len(self.lows)), allowed.__getitem__)
        runs = (list(columns) for is_allowed, columns in groups if is_allowed)
        return [self.name(run[0], run[-1]) for run in runs]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each component."""
        return self.ends[0].min(axis=0), self.ends[1].max(axis=0)


def no_ranges(reason: str) -> NoGrid:
    """The error for a `Box` that a grid shield cannot cover, for a reason that is a clause."""
    return NoGrid(
        reason,
        f"A grid shield cannot cover a continuous action, since {reason}. Pick a finite set of "
        "actions, as in actions=[-1, 0, 1] (--actions '-1,0,1').",
    )


def draw_shares(rng: np.random.Generator, count: int, size: int) -> Floats:
    """``(count, size)`` shares for a check. A quarter of them are at each end."""
    return np.clip(2 * rng.random((count, size)) - 0.5, 0, 1)


def _pieces(low: Any, high: Any, count: int) -> list[tuple[float, float]]:
    """One component's pieces, in order. Of two ranges, the one nearer the centre has their edge."""
    kind = type(low)
    centre = kind(0) if low < 0 < high else kind(low / 2 + high / 2)
    pieces = {(point, point) for point in (low, centre, high)}
    for bound in (low, high):
        edges = np.linspace(float(centre), float(bound), count + 1).astype(kind)
        edges[-1] = np.nextafter(bound, centre)
        for inner, outer in itertools.pairwise(edges):
            if outer != bound and np.sign(outer - inner) == np.sign(bound - centre) != 0:
                first, last = sorted([np.nextafter(inner, bound), outer])
                pieces.add((first, last))
    return sorted((float(first), float(last)) for first, last in pieces)
