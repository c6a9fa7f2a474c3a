"""Refines and widens a grid that has a safe set, until that set stops growing."""

import functools
import math

import numpy as np

from shieldgym.spec.grid import MAX_AXIS_CELLS
from shieldgym.synthesis.grid_search.bounds import take_in_the_rest, trim, widen
from shieldgym.synthesis.grid_search.candidates import (
    ONE_STEP,
    RISK,
    SLOW_CELLS,
    Candidate,
    Candidates,
)
from shieldgym.synthesis.grid_search.layouts import End, Layout, cells_of, scaled

TIER = 4
"""The ratio of the cells of one grid to those of the next coarser one."""
OUT_OF_CELLS, _STALLED = "the budget of cells was spent", "the safe volume stopped growing"
_WORTH, _WORTH_WHEN_LARGE, _WORTH_UNDER_RISK = 0.01, 0.025, 0.1
"""A finer grid is worth its cells if it adds more than this share to what is allowed."""
_CHEAP_CELLS = 2**16
"""A grid of more cells is large."""
_LEAST_FACTOR = 1.25
_TAIL, _RATIO_CELLS = 0.002, 1000


def grow(candidates: Candidates, first: Candidate, budget: int) -> tuple[Candidate, str]:
    """Improve a candidate that has a safe set.

    Returns the smallest result that is about as good as the best, and why the growth stopped.
    """
    if first.method == RISK:
        return _refine_evenly(candidates, first, budget)
    run = functools.partial(candidates.run, method=first.method)
    best, stopped = _refine(candidates, first, budget)
    # A shorter window has fewer cells, and what they add is no longer lost in its volume.
    while not candidates.spent and (shorter := trim(run, best, End.OPEN)) is not best:
        best, stopped = _refine(candidates, shorter, budget)
    return trim(run, best, End.FINITE), stopped


def _refine(candidates: Candidates, latest: Candidate, budget: int) -> tuple[Candidate, str]:
    run = functools.partial(candidates.run, method=latest.method)
    patience = sum(extent.refinable for extent in latest.layout)
    found: list[Candidate] = []
    while True:
        before, latest = latest, take_in_the_rest(run, latest, budget)
        if not any(candidate.holds for candidate in found):
            latest = widen(run, latest, budget)
        if latest is not before:  # Sizes within other bounds cannot be compared.
            found = [other for other in found if other.starts_held > latest.starts_held]
        found.append(latest)
        if candidates.spent:
            return _smallest_good(found), "the budget of work was spent"
        holds = any(candidate.holds for candidate in found)
        stalled = len(found) > patience and _is_about_as_good(found[-1 - patience], latest)
        if stalled and (holds or not candidates.needs_starts or not patience):
            return _smallest_good(found), _STALLED
        most = candidates.budget(latest.layout, latest.method, starts_held=holds)
        if (finer := _finer(latest, most)) is None:
            return _smallest_good(found), OUT_OF_CELLS
        latest = run(finer, coarser=latest)


def _is_about_as_good(candidate: Candidate, other: Candidate) -> bool:
    worth = _WORTH if cells_of(other.layout) <= _CHEAP_CELLS else _WORTH_WHEN_LARGE
    return bool((other.sizes <= candidate.sizes * (1 + worth)).all())


def _smallest_good(found: list[Candidate]) -> Candidate:
    best = max(found, key=lambda candidate: (candidate.starts_held, candidate.sizes.sum()))
    rivals = [c for c in found if (c.starts_held, c.holds) == (best.starts_held, best.holds)]
    good = [candidate for candidate in rivals if _is_about_as_good(candidate, best)]
    return min(good, key=lambda candidate: cells_of(candidate.layout))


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
    """An axis loses up to a cell wherever a line along it meets another set of actions."""
    return int(np.count_nonzero(np.diff(candidate.labels, axis=row)))


def _finer(candidate: Candidate, budget: int) -> Layout | None:
    """The layout with twice the cells on the axis that loses most, as far as the budget allows.

    Large grids with plans take so long that they skip every other size.
    """
    layout = list(candidate.layout)
    losses = {row: _crossings(candidate, row) for row, e in enumerate(layout) if e.refinable}
    for _ in range(2 if candidate.method > ONE_STEP and cells_of(layout) > SLOW_CELLS else 1):
        factor = min(budget / cells_of(layout), 2)
        rows = [row for row in losses if 2 * layout[row].axis.cells <= MAX_AXIS_CELLS]
        if rows and factor >= _LEAST_FACTOR:
            row = max(rows, key=lambda row: (losses[row], -layout[row].axis.cells))
            layout[row] = layout[row].with_cells(layout[row].axis.cells * factor)
            losses[row] //= 2
    return layout if cells_of(layout) > cells_of(candidate.layout) else None
