"""Turns a game's bits into a shield with a label for each cell, in the user's order of axes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Bools, Ints, Words
from shieldgym.grids.games.bits import unpack
from shieldgym.grids.problem import Problem
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import Grid

_GROUP = 8
_FEW_SLICES = 64


def action_bits(n_actions: int) -> Ints:
    """Actions go in groups of eight, each to a byte. A group's last action has its lowest bit."""
    actions = np.arange(n_actions)
    return np.asarray(1 << np.minimum(actions | _GROUP - 1, n_actions - 1) - actions, np.uint8)


def to_shield(problem: Problem, allowed: Words, spec: GridSpec) -> GridShield:
    """The shield whose cell c allows action a if ``allowed[c // 64, a]`` has the cell's bit.

    Under a monitor, the blocks of each of its states come one after another.
    """

    def groups() -> Iterator[Ints]:
        for first in range(0, allowed.shape[1], _GROUP):
            codes = np.zeros((problem.n_modes, problem.grid.n_cells), np.uint8)
            for words in allowed[:, first : first + _GROUP].T:
                codes += codes
                codes += unpack(words).view(np.uint8).reshape(len(codes), -1)[:, : codes.shape[1]]
            yield codes

    return shield_of_bits(problem, groups(), spec)


def shield_of_bits(problem: Problem, groups: Iterable[Ints], spec: GridSpec) -> GridShield:
    """The shield with ``(n_modes, n_cells)`` bytes of `action_bits` for each group of actions."""
    labels: Ints = np.zeros(0, np.uint8)
    present: Ints
    action_sets, left = np.zeros((1, 0), bool), len(spec.actions)
    # Each round tells cells apart by eight more actions, and numbers the sets that occur.
    for codes in groups:
        size = min(left, _GROUP)
        if labels.size:
            present, labels = np.unique(
                labels.astype(np.int64) << _GROUP | codes.ravel(), return_inverse=True
            )
        else:
            present, labels = _number_bytes(codes.tobytes(), size)
        own = present[:, None] >> np.arange(size)[::-1] & 1
        action_sets, left = (
            np.hstack([action_sets[present >> _GROUP], own.astype(bool)]),
            left - size,
        )
    return shield_of_labels(problem, action_sets, labels, spec)


def _number_bytes(codes: bytes, bits: int) -> tuple[Ints, Ints]:
    """The distinct bytes and each one's index, as `np.unique` gives them but much faster."""
    present = bytes(code for code in range(2**bits) if code in codes)
    if present[-1] >= len(present):
        codes = codes.translate(bytes.maketrans(present, bytes(range(len(present)))))
    return np.array(list(present)), np.frombuffer(codes, np.uint8)


def shield_of_labels(
    problem: Problem, action_sets: Bools, labels: Ints, spec: GridSpec
) -> GridShield:
    """The shield with a label for each mode and each cell of ``problem.grid``.

    The monitor becomes the first of its registers, and the first of its axes.
    """
    shape, order = problem.grid.shape, problem.order
    if problem.monitor is not None:
        grid = Grid((problem.monitor.axis, *spec.grid.axes))
        spec = replace(spec, grid=grid, memory=(problem.monitor, *spec.memory))
        shape, order = (problem.n_modes, *shape), [0, *(axis + 1 for axis in order)]
    if order == sorted(order):
        return GridShield(spec, action_sets, labels.reshape(shape))
    result = np.empty(spec.grid.shape, label_type(len(action_sets)))
    # One copy of the whole would run its inner loop along a short axis, which is slow.
    leading = int(np.searchsorted(np.cumprod(shape), _FEW_SLICES))
    for index in np.ndindex(shape[:leading]):
        result.transpose(order)[index] = labels.reshape(shape)[index]
    return GridShield(spec, action_sets, result)
