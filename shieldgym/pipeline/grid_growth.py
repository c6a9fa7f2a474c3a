"""From a grid that keeps something to one that keeps nearly all: refine, and widen."""

import math

import numpy as np

from shieldgym.pipeline.trials import Layout, Trial, Trials, cells_of
from shieldgym.space.grid import MAX_AXIS_CELLS

_WORTH = 0.01
"""A gain in safe volume below this share is no gain."""
_LEAST_FACTOR = 1.25
_EDGE_SHARE, _WIDENING, _MOST_WIDENINGS = 0.08, 0.25, 6


def grow(trials: Trials, first: Trial, budget: int, needs_starts: bool) -> tuple[Trial, str]:
    """The best trial that comes of one with a safe set, and why the search stopped there."""
    best = latest = first
    volumes, widenings = [first.volume], 0
    patience = sum(extent.refinable for extent in first.layout)
    while True:
        wider = _wider(latest) if widenings < _MOST_WIDENINGS else None
        if wider is not None and cells_of(wider) <= budget:
            trial = trials.run(wider, first.method)
            # A safe set with no end gains from any widening, so only what is won within the old
            # bounds counts: it shows that they were losing states.
            won = _volume_within(trial, latest.layout) > latest.volume * (1 + 2 * _WORTH)
            widenings += 1
            if (_held(trial), won) <= (_held(latest), False):
                widenings = _MOST_WIDENINGS
                continue
            volumes = [trial.volume]
        else:
            stalled = len(volumes) > patience and volumes[-1] <= volumes[-1 - patience] * (
                1 + _WORTH
            )
            if stalled and (best.holds or not needs_starts or not patience):
                return best, "the safe volume stopped growing"
            if (finer := _finer(latest, budget)) is None:
                return best, "the budget of cells was spent"
            trial = trials.run(finer, first.method, latest)
            volumes.append(trial.volume)
        latest = trial
        if (_held(trial), trial.volume) > (_held(best), best.volume * (1 + 1e-9)):
            best = trial


def _held(trial: Trial) -> int:
    return int(trial.solution.held.sum())


def _finer(trial: Trial, budget: int) -> Layout | None:
    """With twice the cells on the axis that loses most, or with what the budget still allows.

    An axis loses up to a cell wherever a line along it crosses the edge of the safe set.
    """
    layout, factor = list(trial.layout), min(budget / cells_of(trial.layout), 2)
    rows = [i for i, e in enumerate(layout) if e.refinable and 2 * e.axis.cells <= MAX_AXIS_CELLS]
    if not rows or factor < _LEAST_FACTOR:
        return None

    def loss(row: int) -> tuple[int, int]:
        return np.count_nonzero(np.diff(trial.live, axis=row)), -layout[row].axis.cells

    row = max(rows, key=loss)
    layout[row] = layout[row].with_cells(layout[row].axis.cells * factor)
    return layout if cells_of(layout) > cells_of(trial.layout) else None


def _wider(trial: Trial) -> Layout | None:
    """With room beyond each bound that the safe set comes near, if any may be moved."""
    layout = []
    for row, extent in enumerate(trial.layout):
        depth, layers = math.ceil(_EDGE_SHARE * extent.axis.cells), np.moveaxis(trial.live, row, 0)
        below, above = layers[:depth].any(), layers[-depth:].any()
        layout.append(extent.widened(_WIDENING * below, _WIDENING * above))
    return None if layout == list(trial.layout) else layout


def _volume_within(trial: Trial, bounds: Layout) -> float:
    volume = trial.live
    for own, other in zip(trial.layout, bounds, strict=True):
        lengths = np.diff(own.axis.edges.clip(other.axis.low, other.axis.high))
        volume = np.tensordot(lengths.astype(np.float32), volume, 1)
    return float(volume)
