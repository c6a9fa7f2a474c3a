"""Proves a claim about whole cells, halving a box of states and noise where that is needed."""

import numpy as np

from shieldgym.abstraction.boxes import touching
from shieldgym.abstraction.enclosure import Encloser
from shieldgym.abstraction.kernels import cell_bounds
from shieldgym.arrays import Bools, Floats, Ints, Words
from shieldgym.models.noise import Choice
from shieldgym.space.grid import Grid

MAX_SPLITS = 30
MAX_PIECES = 2048
"""The most boxes that are tried for one cell, before it is given up as unsafe."""
_BATCH = 2**14


def prove(encloser: Encloser, grid: Grid, cells: Ints, action: int | None, safe: Words) -> Bools:
    """Which cells can be shown to stay among the ``safe`` ones under an action.

    With no action: which cells can be shown to hold only safe states. The pieces always cover
    the cell and all of the noise, so how it is split decides only whether a proof is found.
    """
    whole = encloser.whole_boxes(cell_bounds(grid.table, cells))
    discrete = np.array([False] * len(grid.axes) + [isinstance(v, Choice) for v in encloser.noise])
    proven, tried = np.ones(len(cells), bool), np.zeros(len(cells), np.int64)
    pending = [(np.arange(len(cells)), whole, 0)]
    while pending:
        owners, boxes, depth = pending.pop()
        if len(owners) > _BATCH:
            pending.append((owners[_BATCH:], boxes[:, :, _BATCH:], depth))
        live = np.flatnonzero(proven[owners[:_BATCH]])
        owners, boxes = owners[live], boxes.take(live, axis=2)
        may_fail, may_hold, reads = _judge(encloser, grid, boxes, action, safe)
        tried += np.bincount(owners, minlength=len(cells))
        spans = boxes[1] - boxes[0]
        spans[len(grid.axes) :] *= reads
        hopeful = may_hold & spans.any(axis=0) & (tried[owners] < MAX_PIECES) & (depth < MAX_SPLITS)
        proven[owners[may_fail & ~hopeful]] = False
        if (split := np.flatnonzero(may_fail & proven[owners])).size:
            owners, spans = owners[split], spans[:, split]
            # Halve the row that has been halved least.
            shares = spans / np.maximum(whole[1][:, owners] - whole[0][:, owners], 1e-300)
            rows = shares.argmax(axis=0)
            halves = _halves(boxes.take(split, axis=2), rows, discrete[rows])
            pending.append((np.tile(owners, 2), halves, depth + 1))
    return proven


def _judge(
    encloser: Encloser, grid: Grid, boxes: Floats, action: int | None, safe: Words
) -> tuple[Bools, Bools, Bools]:
    """For each box: whether the claim may fail, whether it may hold, and the noise it reads."""
    images = encloser.images(boxes, action)
    may_fail, may_hold = images.bad, images.harmless
    lost, kept = touching(grid, images.bounds, safe)
    may_fail[images.owners[lost]] = True
    may_hold[images.owners[kept]] = True
    return may_fail, may_hold, images.reads


def _halves(boxes: Floats, rows: Ints, discrete: Bools) -> Floats:
    """All the lower halves, then all the upper ones."""
    each = np.arange(len(rows))
    low, high = boxes[:, rows, each]
    middle = np.clip(low + (high - low) / 2, low, high)
    halves = np.concatenate([boxes, boxes], axis=2)
    halves[1, rows, each] = np.where(discrete, np.floor(middle), middle)
    halves[0, rows, each + len(rows)] = np.where(discrete, np.floor(middle) + 1, middle)
    return halves
