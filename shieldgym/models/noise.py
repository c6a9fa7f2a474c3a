"""The disturbances that a compiled model declares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_count


@dataclass(frozen=True)
class Uniform:
    """Noise drawn uniformly from an interval.

    Systematic synthesis tries ``levels`` evenly spaced values, both ends included.
    """

    name: str
    low: float
    high: float
    levels: int = 8

    def __post_init__(self) -> None:
        require_count(f"The levels of the noise {self.name!r}", self.levels, 2)
        if not (self.low <= self.high and math.isfinite(self.high - self.low)):
            raise ShieldGymError(
                f"The noise {self.name!r} needs finite bounds, the low one first, "
                f"not [{self.low}, {self.high}]."
            )

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return np.linspace(self.low, self.high, levels or self.levels)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution, from 0 (the least) to 1 (the greatest)."""
        return np.minimum(self.low + shares * (self.high - self.low), self.high)


@dataclass(frozen=True)
class Choice:
    """Noise drawn uniformly from a finite set. Systematic synthesis tries every value."""

    name: str
    values: Sequence[float]

    def __post_init__(self) -> None:
        values = tuple(sorted(map(float, self.values)))
        if not values or not all(map(math.isfinite, values)):
            raise ShieldGymError(f"The noise {self.name!r} needs at least one value, all finite.")
        object.__setattr__(self, "values", values)

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return np.unique(self.values)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution, from 0 (the least) to 1 (the greatest)."""
        indices = (shares * len(self.values)).astype(np.intp)
        return np.array(self.values).take(indices, mode="clip")


Noise = Uniform | Choice


def noise_at(noise: Sequence[Noise], shares: Floats) -> Floats:
    """Turn ``(m, N)`` shares into values of ``m`` noise variables, in place."""
    for row, variable in zip(shares, noise, strict=True):
        row[:] = variable.at(row)
    return shares


def draw(noise: Sequence[Noise], rng: np.random.Generator, count: int) -> Floats:
    """Draw ``(m, count)`` values."""
    return noise_at(noise, rng.random((len(noise), count)))
