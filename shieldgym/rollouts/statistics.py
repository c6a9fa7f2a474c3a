"""Confidence intervals."""

import math

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted, require_count


def require_confidence(confidence: float) -> float:
    if not isinstance(confidence, int | float) or not 0 < confidence < 1:
        raise ShieldGymError(
            f"The confidence must lie between 0 and 1, as in 0.99, not {quoted(confidence)}."
        )
    return confidence


def clopper_pearson(k: int, n: int, confidence: float = 0.99) -> tuple[float, float]:
    """The exact two-sided interval for a probability, after ``k`` events in ``n`` trials."""
    from scipy.special import betaincinv

    if require_count("k", k, 0) > require_count("n", n):
        raise ShieldGymError(f"There cannot be {k} events in {n} trials. Give k, then n.")
    tail = (1 - require_confidence(confidence)) / 2
    low = float(betaincinv(k, n - k + 1, tail)) if k else 0.0
    high = float(betaincinv(k + 1, n - k, 1 - tail)) if k < n else 1.0
    return low, high


def mean_interval(values: Floats, confidence: float) -> tuple[float, float]:
    """Student's two-sided interval for a mean. One value says nothing, so its is infinite."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return -math.inf, math.inf
    error = values.std(ddof=1) / math.sqrt(len(values))
    margin = float(stdtrit(len(values) - 1, (1 + confidence) / 2) * error)
    return float(values.mean()) - margin, float(values.mean()) + margin
