"""Moves the bounds of a solved grid: outward to hold its safe set, and inward to save cells."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.synthesis.grid_search.candidates import Candidate
from shieldgym.synthesis.grid_search.layouts import End, Extent, Layout, cells_of

Run = Callable[[Layout], Candidate]

_EDGE_SHARE, _WIDENING, _MOST_WIDENINGS, _ENDLESS_AFTER = 0.08, 0.5, 2, 3
_LEAST_GAIN, _MOST_LOSS = 0.02, 0.01
_CROWDED = 0.04
"""The safe set is cut off by a bound if this share of it lies near that bound."""
_LEAST_SAVING, _MARGIN = 0.25, 0.2
"""The margin before an open cell leaves room for what a finer grid tells apart."""


def widen(run: Run, candidate: Candidate, budget: int) -> Candidate:
    """Move the bounds outward for as long as that makes more of the old grid safe."""
    for _ in range(_MOST_WIDENINGS):
        layout = _wider(candidate, _is_near)
        if (wider := _if_better(run, candidate, layout, candidate.layout, budget)) is None:
            break
        candidate = wider
    return candidate


def take_in_the_rest(run: Run, candidate: Candidate, budget: int) -> Candidate:
    """Move the bounds outward while they cut off a safe set that ends somewhere beyond them.

    An endless safe set gains from any widening, so it is left to `widen`. That includes one
    that is found to be endless here, as a band along a diagonal is.
    """
    widest = candidate
    for _ in range(_ENDLESS_AFTER):
        layout = _wider(widest, _cuts_off)
        if (wider := _if_better(run, widest, layout, layout, budget)) is None:
            return widest
        widest = wider
    if _wider(widest, _cuts_off) == widest.layout or widest.starts_held > candidate.starts_held:
        return widest
    return replace(candidate, layout=[extent.settled() for extent in candidate.layout])


def trim(run: Run, candidate: Candidate, kind: End) -> Candidate:
    """Cut off the outer cells that say the same as the outermost, at the ends of one kind.

    These are lost cells at a finite end, and cells that an open one can stand for.
    """
    layout = [_trimmed(candidate, row, kind) for row in range(len(candidate.layout))]
    if cells_of(layout) > (1 - _LEAST_SAVING) * cells_of(candidate.layout):
        return candidate
    trimmed = run(layout)
    kept = (_sizes_within(trimmed, candidate.layout) >= candidate.sizes * (1 - _MOST_LOSS)).all()
    return trimmed if kept and trimmed.starts_held >= candidate.starts_held else candidate


def _if_better(
    run: Run, candidate: Candidate, layout: Layout, counted: Layout, budget: int
) -> Candidate | None:
    """The result on a wider layout, if it holds more starts, or more states within ``counted``."""
    if layout == list(candidate.layout) or cells_of(layout) > budget:
        return None
    wider = run(layout)
    won = bool(_sizes_within(wider, counted)[0] > candidate.volume * (1 + _LEAST_GAIN))
    return wider if (wider.starts_held, won) > (candidate.starts_held, False) else None


def _wider(candidate: Candidate, is_tight: Callable[[Candidate, int, int], bool]) -> Layout:
    return [
        extent.widened(*(_WIDENING * is_tight(candidate, row, end) for end in (0, 1)))
        for row, extent in enumerate(candidate.layout)
    ]


def _is_near(candidate: Candidate, row: int, end: int) -> bool:
    """Whether the safe set comes near a bound; or, near an open one, still changes."""
    extent, near = candidate.layout[row], _safe_cells_near(candidate, row, end) > 0
    if extent.ends[end] is End.OPEN:
        return near and _alike(candidate, row, end) < _depth(extent)
    return near


def _cuts_off(candidate: Candidate, row: int, end: int) -> bool:
    if candidate.layout[row].ends[end] is not End.FINITE:
        return False
    return _safe_cells_near(candidate, row, end) > _CROWDED * int(candidate.live.sum())


def _depth(extent: Extent) -> int:
    """How many layers of cells are near a bound, counting an open one's own."""
    return math.ceil(_EDGE_SHARE * extent.axis.cells) + (End.OPEN in extent.ends)


def _safe_cells_near(candidate: Candidate, row: int, end: int) -> int:
    layers = np.moveaxis(candidate.live, row, 0)[:: -1 if end else 1]
    return int(np.count_nonzero(layers[: _depth(candidate.layout[row])]))


def _alike(candidate: Candidate, row: int, end: int) -> int:
    """How many layers of cells, from one end of an axis, are the same as the outermost."""
    layers = np.moveaxis(candidate.labels, row, 0)[:: -1 if end else 1]
    differs = (layers != layers[0]).reshape(len(layers), -1).any(axis=1)
    return int(differs.argmax()) if differs.any() else len(layers)


def _trimmed(candidate: Candidate, row: int, kind: End) -> Extent:
    extent = candidate.layout[row]
    below, above = (
        _alike(candidate, row, end) * (extent.ends[end] is kind)
        if kind is End.OPEN or not candidate.live.take(-end, row).any()
        else 0
        for end in (0, 1)
    )
    if below + above >= extent.axis.cells:
        return extent
    margin = 1 + math.ceil(_MARGIN * (extent.axis.cells - below - above)) * (kind is End.OPEN)
    return extent.shortened(max(below - margin, 0), max(above - margin, 0))


def _sizes_within(candidate: Candidate, bounds: Layout) -> Floats:
    """`Candidate.sizes` within the bounds of another layout, as far as open cells reach there."""
    sizes = candidate.weights[candidate.labels]
    for own, other in zip(candidate.layout, bounds, strict=True):
        lengths = np.diff(own.opened.edges.clip(other.axis.low, other.axis.high))
        sizes = np.tensordot(lengths.astype(np.float32), sizes, 1)
    return sizes.astype(np.float64)
