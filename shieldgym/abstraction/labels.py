"""From the game's bits to a shield: one label a cell, in the user's order of axes."""

import numpy as np

from shieldgym.abstraction.problem import Problem
from shieldgym.arrays import Bools, Ints, Words
from shieldgym.games.bits import unpack
from shieldgym.runtime.jit import kernel
from shieldgym.shields.frame import Frame
from shieldgym.shields.grid import GridShield, label_type

_GROUP = 8
_FEW_SLICES = 64


def to_shield(problem: Problem, allowed: Words, frame: Frame) -> GridShield:
    """The shield whose cell c allows action a if ``allowed[c // 64, a]`` has the cell's bit."""
    n_cells = problem.grid.n_cells
    labels: Ints = np.zeros(0, np.uint8)
    action_sets = np.zeros((1, 0), bool)
    # Each round tells cells apart by eight more actions, and numbers the sets that occur.
    for first in range(0, allowed.shape[1], _GROUP):
        group = allowed[:, first : first + _GROUP]
        codes: Ints = np.zeros(n_cells, np.uint8)
        for words in group.T:
            codes += codes
            codes += unpack(words, n_cells).view(np.uint8)
        if first:
            codes = labels.astype(np.int64) << _GROUP | codes
        present = np.flatnonzero(_occurring(codes, len(action_sets) << _GROUP))
        labels = codes
        if present[-1] >= len(present):
            numbers = np.zeros(present[-1] + 1, label_type(len(present)))
            numbers[present] = np.arange(len(present))
            labels = _renumber(codes, numbers)
        own = present[:, None] >> np.arange(group.shape[1])[::-1] & 1
        action_sets = np.hstack([action_sets[present >> _GROUP], own.astype(bool)])
    return GridShield(frame, action_sets, _in_user_order(problem, labels))


def _in_user_order(problem: Problem, labels: Ints) -> Ints:
    shape = problem.grid.shape
    if problem.order == sorted(problem.order):
        return labels.reshape(shape)
    result = np.empty(problem.frame.grid.shape, labels.dtype)
    # One copy of the whole would run its inner loop along a short axis, which is slow.
    leading = int(np.searchsorted(np.cumprod(shape), _FEW_SLICES))
    for index in np.ndindex(shape[:leading]):
        result.transpose(problem.order)[index] = labels.reshape(shape)[index]
    return result


@kernel
def _occurring(codes: Ints, size: int) -> Bools:
    seen = np.zeros(size, np.bool_)
    for code in codes:
        seen[code] = True
    return seen


@kernel
def _renumber(codes: Ints, numbers: Ints) -> Ints:
    labels = np.empty(len(codes), numbers.dtype)
    for i in range(len(codes)):
        labels[i] = numbers[codes[i]]
    return labels
