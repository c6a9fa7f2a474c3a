"""The cross-entropy method, for a cost that is measured on a fresh sample each round."""

from collections.abc import Callable

import numpy as np

from shieldgym.arrays import Floats

Cost = Callable[[Floats], float]

_PAIRS, _ELITE = 10, 6
_ADAPTATION, _DECAY = 0.15, 0.985


def minimise(
    new_cost: Callable[[], Cost | None], start: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    """Improve ``start`` until ``new_cost`` gives no cost for another round.

    Candidates come in mirrored pairs, and the better ones weigh more. The spread adapts slowly,
    since a few of the elite say little about many parameters.
    """
    weights = np.log(_ELITE + 0.5) - np.log(np.arange(1, _ELITE + 1))
    weights /= weights.sum()
    mean = start
    while (cost := new_cost()) is not None:
        changes = rng.normal(size=(_PAIRS, len(mean))) * spread
        changes = np.concatenate([changes, -changes])
        elite = changes[np.argsort([cost(mean + change) for change in changes])[:_ELITE]]
        mean = mean + weights @ elite
        spread = _DECAY * np.sqrt((1 - _ADAPTATION) * spread**2 + _ADAPTATION * weights @ elite**2)
    return mean
