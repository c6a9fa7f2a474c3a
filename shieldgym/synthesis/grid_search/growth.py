"""From a grid that keeps something to one that keeps nearly all: refine, and widen."""

import functools
import math
from collections.abc import Callable

import numpy as np

from shieldgym.spec.grid import MAX_AXIS_CELLS
from shieldgym.synthesis.grid_search.candidates import Candidate, Candidates, Layout, cells_of

_WORTH = 0.01
"""A gain in safe volume below this share is no gain."""
_LEAST_FACTOR = 1.25
_EDGE_SHARE, _WIDENING, _MOST_WIDENINGS = 0.08, 0.5, 2
_TAIL, _RATIO_CELLS = 0.002, 1000


def grow(trials: Candidates, first: Candidate, budget: int) -> tuple[Candidate, str]:
    """The best trial that comes of one with a safe set, and why the search stopped there."""
    run = functools.partial(trials.run, method=first.method)
    best = latest = first
    volumes: list[float] = []
    patience = sum(extent.refinable for extent in first.layout)
    while True:
        if not volumes or not best.holds:
            latest = widen(run, latest, budget)
        if (_held(latest), latest.volume) > (_held(best), best.volume * (1 + 1e-9)):
            best = latest
        if trials.spent:
            return best, "the budget of work was spent"
        volumes.append(latest.volume)
        stalled = len(volumes) > patience and volumes[-1] <= volumes[-1 - patience] * (1 + _WORTH)
        if stalled and (best.holds or not trials.needs_starts or not patience):
            return best, "the safe volume stopped growing"
        most = trials.budget(latest.layout, first.method, to_polish=best.holds)
        if (finer := _finer(latest, most)) is None:
            return best, "the budget of cells was spent"
        latest = run(finer, coarser=latest)


def widen(run: Callable[[Layout], Candidate], trial: Candidate, budget: int) -> Candidate:
    """Move the bounds outward for as long as they are what loses states."""
    for _ in range(_MOST_WIDENINGS):
        if (layout := _wider(trial)) is None or cells_of(layout) > budget:
            break
        wider = run(layout)
        # A safe set with no end gains from any widening, so only what is won within the old
        # bounds counts.
        won = _volume_within(wider, trial.layout) > trial.volume * (1 + 2 * _WORTH)
        if (_held(wider), won) <= (_held(trial), False):
            break
        trial = wider
    return trial


def fitted(estimate: Candidate) -> Layout:
    """With bounds close around an estimated safe set, and cells in proportion to their loss."""
    live, layout = estimate.live, []
    problem = estimate.solution.problem
    starts = problem.spec.extend(problem.simulator.starts)[:, problem.spec.columns]
    for row, extent in enumerate(estimate.layout):
        axis = extent.axis
        shares = np.cumsum(np.moveaxis(live, row, 0).reshape(axis.cells, -1).sum(axis=1))
        first, last = np.searchsorted(shares / shares[-1], [_TAIL, 1 - _TAIL])
        low = min(axis.edges[first], starts[:, row].min() - axis.granularity)
        high = max(axis.edges[last + 1], starts[:, row].max() + axis.granularity)
        narrow = extent.narrowed(low, high)
        share = (narrow.axis.high - narrow.axis.low) / (axis.high - axis.low)
        layout.append((narrow, (1 + _crossings(estimate, row)) * axis.cells * share))
    most = max(loss for extent, loss in layout if extent.refinable)
    return [extent.with_cells(_RATIO_CELLS * max(loss / most, 1 / 4)) for extent, loss in layout]


def _crossings(trial: Candidate, row: int) -> int:
    """An axis loses up to a cell wherever a line along it crosses the edge of the safe set."""
    return int(np.count_nonzero(np.diff(trial.live, axis=row)))


def _held(trial: Candidate) -> int:
    return int(trial.solution.held.sum())


def _finer(trial: Candidate, budget: int) -> Layout | None:
    """With twice the cells on the axis that loses most, or with what the budget still allows."""
    layout, factor = list(trial.layout), min(budget / cells_of(trial.layout), 2)
    rows = [i for i, e in enumerate(layout) if e.refinable and 2 * e.axis.cells <= MAX_AXIS_CELLS]
    if not rows or factor < _LEAST_FACTOR:
        return None
    row = max(rows, key=lambda row: (_crossings(trial, row), -layout[row].axis.cells))
    layout[row] = layout[row].with_cells(layout[row].axis.cells * factor)
    return layout if cells_of(layout) > cells_of(trial.layout) else None


def _wider(trial: Candidate) -> Layout | None:
    """With room beyond each bound that the safe set comes near, if any may be moved."""
    layout = []
    for row, extent in enumerate(trial.layout):
        depth, layers = math.ceil(_EDGE_SHARE * extent.axis.cells), np.moveaxis(trial.live, row, 0)
        below, above = layers[:depth].any(), layers[-depth:].any()
        layout.append(extent.widened(_WIDENING * below, _WIDENING * above))
    return None if layout == list(trial.layout) else layout


def _volume_within(trial: Candidate, bounds: Layout) -> float:
    volume = trial.live
    for own, other in zip(trial.layout, bounds, strict=True):
        lengths = np.diff(own.axis.edges.clip(other.axis.low, other.axis.high))
        volume = np.tensordot(lengths.astype(np.float32), volume, 1)
    return float(volume)
