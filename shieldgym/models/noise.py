"""The disturbances that a compiled model declares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_count

_SWEPT_DEVIATIONS = 4.0


class Bins(NamedTuple):
    """Closed intervals of noise, with their probabilities. The rest, up to 1, is in the tails."""

    lows: Floats
    highs: Floats
    chances: Floats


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

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.low, self.high

    def bins(self, count: int, tails: float) -> Bins:
        """``count`` bins of equal width, which leave nothing out."""
        edges = np.linspace(self.low, self.high, count + 1)
        return Bins(edges[:-1], edges[1:], np.full(count, 1 / count))

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return np.linspace(self.low, self.high, levels or self.levels)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution, from 0 (the least) to 1 (the greatest)."""
        return np.minimum(self.low + shares * (self.high - self.low), self.high)


@dataclass(frozen=True)
class Disturbance(Uniform):
    """A value within an interval that has no known distribution, such as an entry of a series."""

    def bins(self, count: int, tails: float) -> Bins:
        """One bin, so that a bound on risk holds for the worst value at every step."""
        return super().bins(1, tails)


@dataclass(frozen=True)
class Normal:
    """Gaussian noise. It has no bounds, so only a bound on risk can be proven against it.

    Systematic synthesis tries nine evenly spaced values within four deviations of the mean.
    """

    name: str
    mean: float
    std: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise ShieldGymError(
                f"The noise {self.name!r} needs a finite mean and a finite std above 0, "
                f"not {self.mean} and {self.std}."
            )

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return -math.inf, math.inf

    def bins(self, count: int, tails: float) -> Bins:
        """``count`` bins of equal width, which leave out a chance of ``tails``."""
        from scipy.special import ndtr, ndtri

        edges = np.linspace(-1, 1, count + 1) * -ndtri(tails / 2)
        # Each side is measured from its own tail, where small chances keep their digits.
        chances = np.where(edges[1:] <= 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))
        values = self.mean + self.std * edges
        return Bins(values[:-1], values[1:], chances)

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return self.mean + self.std * _SWEPT_DEVIATIONS * np.linspace(-1, 1, levels or 9)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution. 0 and 1 give about 8 deviations."""
        from scipy.special import ndtri

        values: Floats = self.mean + self.std * ndtri(np.clip(shares, 2.0**-53, 1 - 2.0**-53))
        return values


@dataclass(frozen=True)
class ClippedNormal:
    """Gaussian noise that is clipped to an interval, as tracing finds it in a step."""

    name: str
    mean: float
    std: float
    low: float
    high: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.low, self.high

    def bins(self, count: int, tails: float) -> Bins:
        """``count`` bins of equal width. The first and the last also hold what is clipped."""
        from scipy.special import ndtr

        edges = np.linspace(self.low, self.high, count + 1)
        scores = np.array([-math.inf, *(edges[1:-1] - self.mean) / self.std, math.inf])
        chances = np.where(scores[1:] <= 0, np.diff(ndtr(scores)), -np.diff(ndtr(-scores)))
        return Bins(edges[:-1], edges[1:], np.maximum(chances, 1e-300))

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return np.linspace(self.low, self.high, levels or 9)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution, from 0 (the least) to 1 (the greatest)."""
        from scipy.special import ndtri

        values: Floats = np.clip(self.mean + self.std * ndtri(shares), self.low, self.high)
        return values


@dataclass(frozen=True, repr=False)
class Choice:
    """Noise drawn from a finite set: uniformly, or in proportion to ``weights``.

    Systematic synthesis tries every value. One whose weight is 0 is dropped.
    """

    name: str
    values: Sequence[float]
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        values = tuple(map(float, self.values))
        if not values or not all(map(math.isfinite, values)):
            raise ShieldGymError(f"The noise {self.name!r} needs at least one value, all finite.")
        if self.weights is not None:
            weights = tuple(map(float, self.weights))
            if len(weights) != len(values) or min(weights) < 0 or not 0 < sum(weights) < math.inf:
                raise ShieldGymError(
                    f"The noise {self.name!r} needs a weight for each of its {len(values)} "
                    f"values, none negative and not all 0, but has {list(weights)}."
                )
            pairs = sorted(pair for pair in zip(values, weights, strict=True) if pair[1])
            values = tuple(value for value, _ in pairs)
            object.__setattr__(self, "weights", tuple(weight for _, weight in pairs))
        object.__setattr__(self, "values", tuple(sorted(values)))

    def __repr__(self) -> str:
        """Leave out weights that were not given, since a checkpoint identifies a model by this."""
        weights = "" if self.weights is None else f", weights={self.weights!r}"
        return f"Choice(name={self.name!r}, values={self.values!r}{weights})"

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.values[0], self.values[-1]

    def bins(self, count: int, tails: float) -> Bins:
        """A bin for each value, however many are asked for."""
        values, places = np.unique(self.values, return_inverse=True)
        weights = np.bincount(places, self.weights)
        return Bins(values, values, weights / weights.sum())

    def sweep(self, levels: int | None = None) -> Floats:
        """The values that systematic synthesis tries."""
        return np.unique(self.values)

    def at(self, shares: Floats) -> Floats:
        """The values at shares of the distribution, from 0 (the least) to 1 (the greatest)."""
        if self.weights is None:
            indices = (shares * len(self.values)).astype(np.intp)
        else:
            ends = np.cumsum(self.weights)
            indices = np.searchsorted(ends, shares * ends[-1], side="right")
        return np.array(self.values).take(indices, mode="clip")


Noise = Uniform | Normal | ClippedNormal | Choice


def has_disturbance(noise: Sequence[Noise] | None) -> bool:
    return any(isinstance(variable, Disturbance) for variable in noise or ())


def noise_at(noise: Sequence[Noise], shares: Floats) -> Floats:
    """Turn ``(m, N)`` quantiles, from 0 to 1, into values of ``m`` noise variables, in place."""
    for row, variable in zip(shares, noise, strict=True):
        row[:] = variable.at(row)
    return shares


def draw(noise: Sequence[Noise], rng: np.random.Generator, count: int) -> Floats:
    """Draw ``(m, count)`` values."""
    return noise_at(noise, rng.random((len(noise), count)))
