"""Refines and widens a grid that has a safe set, until that set stops growing."""

import functools
import math
from collections.abc import Callable

import numpy as np

from shieldgym.spec.grid import MAX_AXIS_CELLS
from shieldgym.synthesis.grid_search.candidates import RISK, Candidate, Candidates
from shieldgym.synthesis.grid_search.layouts import Layout, cells_of, scaled

TIER = 4
"""The ratio of the cells of one grid to those of the next coarser one."""
OUT_OF_CELLS, _STALLED = "the budget of cells was spent", "the safe volume stopped growing"
_WORTH, _WORTH_UNDER_RISK = 0.01, 0.1
"""Refinement stops once it adds less than this share to the safe volume."""
_LEAST_FACTOR = 1.25
_EDGE_SHARE, _WIDENING, _MOST_WIDENINGS = 0.08, 0.5, 2
_TAIL, _RATIO_CELLS = 0.002, 1000


def grow(candidates: Candidates, first: Candidate, budget: int) -> tuple[Candidate, str]:
    """Improve a candidate that has a safe set. Returns the best one, and why it stopped."""
    if first.method == RISK:
        return _refine_evenly(candidates, first, budget)
    run = functools.partial(candidates.run, method=first.method)
    best = latest = first
    volumes: list[float] = []
    patience = sum(extent.refinable for extent in first.layout)
    while True:
        if not volumes or not best.holds:
            latest = widen(run, latest, budget)
        if (_held(latest), latest.volume) > (_held(best), best.volume * (1 + 1e-9)):
            best = latest
        if candidates.spent:
            return best, "the budget of work was spent"
        volumes.append(latest.volume)
        stalled = len(volumes) > patience and volumes[-1] <= volumes[-1 - patience] * (1 + _WORTH)
        if stalled and (best.holds or not candidates.needs_starts or not patience):
            return best, _STALLED
        most = candidates.budget(latest.layout, first.method, starts_held=best.holds)
        if (finer := _finer(latest, most)) is None:
            return best, OUT_OF_CELLS
        latest = run(finer, coarser=latest)


def _refine_evenly(candidates: Candidates, best: Candidate, budget: int) -> tuple[Candidate, str]:
    """A shield for a bound on risk has no border that would show which axis loses most."""
    gain = math.inf
    while True:
        cells = cells_of(best.layout)
        if cells_of(finer := scaled(best.layout, min(cells * TIER, budget))) < 2 * cells:
            return best, OUT_OF_CELLS
        if gain < _WORTH_UNDER_RISK or not (found := candidates.run(finer, RISK)).holds:
            return best, _STALLED
        best, gain = found, found.share_within_bound / best.share_within_bound - 1


def widen(run: Callable[[Layout], Candidate], candidate: Candidate, budget: int) -> Candidate:
    """Move the bounds outward for as long as that makes more of the old grid safe."""
    for _ in range(_MOST_WIDENINGS):
        if (layout := _wider(candidate)) is None or cells_of(layout) > budget:
            break
        wider = run(layout)
        # A safe set with no end gains from any widening, so only what is won within the old
        # bounds counts.
        won = _volume_within(wider, candidate.layout) > candidate.volume * (1 + 2 * _WORTH)
        if (_held(wider), won) <= (_held(candidate), False):
            break
        candidate = wider
    return candidate


def fitted(estimate: Candidate) -> Layout:
    """A layout close around an estimated safe set, with more cells on the axes that lose more."""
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


def _crossings(candidate: Candidate, row: int) -> int:
    """An axis loses up to a cell wherever a line along it crosses the edge of the safe set."""
    return int(np.count_nonzero(np.diff(candidate.live, axis=row)))


def _held(candidate: Candidate) -> int:
    return int(candidate.solution.held.sum())


def _finer(candidate: Candidate, budget: int) -> Layout | None:
    """The layout with twice the cells on the axis that loses most, as far as the budget allows."""
    layout, factor = list(candidate.layout), min(budget / cells_of(candidate.layout), 2)
    rows = [i for i, e in enumerate(layout) if e.refinable and 2 * e.axis.cells <= MAX_AXIS_CELLS]
    if not rows or factor < _LEAST_FACTOR:
        return None
    row = max(rows, key=lambda row: (_crossings(candidate, row), -layout[row].axis.cells))
    layout[row] = layout[row].with_cells(layout[row].axis.cells * factor)
    return layout if cells_of(layout) > cells_of(candidate.layout) else None


def _wider(candidate: Candidate) -> Layout | None:
    """The layout with more room beyond each free bound that the safe set comes near."""
    layout = []
    for row, extent in enumerate(candidate.layout):
        depth, layers = (
            math.ceil(_EDGE_SHARE * extent.axis.cells),
            np.moveaxis(candidate.live, row, 0),
        )
        below, above = layers[:depth].any(), layers[-depth:].any()
        layout.append(extent.widened(_WIDENING * below, _WIDENING * above))
    return None if layout == list(candidate.layout) else layout


def _volume_within(candidate: Candidate, bounds: Layout) -> float:
    volume = candidate.live
    for own, other in zip(candidate.layout, bounds, strict=True):
        lengths = np.diff(own.axis.edges.clip(other.axis.low, other.axis.high))
        volume = np.tensordot(lengths.astype(np.float32), volume, 1)
    return float(volume)
