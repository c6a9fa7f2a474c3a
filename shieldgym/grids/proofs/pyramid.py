"""The state of a proof: what each cell allows, and a summary of each block of cells.

Level 0 has the cells. Each further level joins neighbours along a few axes, so that a question
about a large box reads only a few entries. A *mode* is a state of the rule's monitor.
"""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.runtime.jit import branching_kernel, eight_bytes, piece

LIVE, LOST, FRESH, _DYING = 1, 2, 4, 8
"""A block has a cell that allows something; has a lost one; has one that the last round lost.

A round only marks the cells that it loses, and `commit` then makes that count. So what a round
reads does not depend on the order in which threads work.
"""
_EACH_BYTE = 0x0101010101010101
_TOP_BLOCKS = 1024
"""Threads share these out, and a round's work may lie in a small part of the grid."""
_AXES_A_LEVEL = 3
MOST_CHILDREN = 2**_AXES_A_LEVEL


class Pyramid(NamedTuple):
    shifts: Ints
    """``[level, axis]``: a block is ``2**shift`` cells long."""
    sizes: Ints
    """``[level, axis]``: the blocks along it. One more column says where the level starts."""
    flags: Ints
    """``[mode, block]``, padded so that eight can be read from any block on."""
    allowed: Ints
    """``[mode, group, block]``: a bit for each of eight actions that a cell in it may allow."""

    @classmethod
    def full(cls, shape: tuple[int, ...], modes: int, bits: Ints) -> "Pyramid":
        """With every action allowed everywhere. ``bits`` has the bit of each action."""
        shifts = _levels(shape)
        sizes = (np.array(shape) - 1 >> shifts) + 1
        starts = np.cumsum([0, *sizes.prod(axis=1)])
        groups = np.bitwise_or.reduceat(bits, np.arange(0, len(bits), 8))
        allowed = np.empty((modes, len(groups), starts[-1]), np.uint8)
        allowed[:] = groups[:, None]
        flags = np.full((modes, starts[-1] + 7), LIVE, np.uint8)
        return cls(shifts, np.column_stack([sizes, starts[:-1]]), flags, allowed)

    @property
    def n_top(self) -> int:
        return math.prod(self.sizes[-1, :-1].tolist())


def _levels(shape: tuple[int, ...]) -> Ints:
    """From the whole grid down, the axes are halved in turn, so a short one is resolved first."""
    depths = [(cells - 1).bit_length() for cells in shape]
    levels = [depths]
    while any(last := levels[-1]):
        waiting = sorted((depths[a] - last[a], a) for a in range(len(shape)) if last[a])
        halved = {axis for _, axis in waiting[:_AXES_A_LEVEL]}
        levels.append([shift - (axis in halved) for axis, shift in enumerate(last)])
    enough = [level for level in levels if 2 ** (sum(depths) - sum(level)) >= _TOP_BLOCKS]
    return np.array(enough[::-1] or levels[-1:], np.int64)


@piece
def block_number(pyramid: Pyramid, level: int, corners: Ints, row: int) -> np.uint64:
    """Where a level's block is in the arrays, given any cell of it in ``corners[row]``."""
    n_axes, number = pyramid.shifts.shape[1], 0
    for axis in range(n_axes):
        number *= pyramid.sizes[level, axis]
        number += corners[row, axis] >> pyramid.shifts[level, axis]
    return np.uint64(number + pyramid.sizes[level, n_axes])


@piece
def push_top(pyramid: Pyramid, number: int, stack: Ints) -> None:
    """Start a stack with a block of the top level. A row is its first cell, level and number."""
    top, n_axes = len(pyramid.shifts) - 1, pyramid.shifts.shape[1]
    stack[0, n_axes], stack[0, n_axes + 1] = top, pyramid.sizes[top, n_axes] + number
    for axis in range(n_axes - 1, -1, -1):
        stack[0, axis] = number % pyramid.sizes[top, axis] << pyramid.shifts[top, axis]
        number //= pyramid.sizes[top, axis]


@piece
def split_top(pyramid: Pyramid, stack: Ints, row: int) -> int:
    """Replace the stack's last block, at ``row``, by its children. Returns the new height."""
    n_axes, height = pyramid.shifts.shape[1], row + 1
    level = stack[row, n_axes] = stack[row, n_axes] - 1
    stack[row, n_axes + 1], stride = block_number(pyramid, level, stack, row), 1
    for axis in range(n_axes - 1, -1, -1):
        shift = pyramid.shifts[level, axis]
        second = stack[row, axis] + (1 << shift)
        if shift != pyramid.shifts[level + 1, axis] and second < pyramid.sizes[0, axis]:
            for sibling in range(np.uint64(row), np.uint64(height)):
                child = np.uint64(height)
                for column in range(n_axes + 1):
                    stack[child, column] = stack[sibling, column]
                stack[child, axis] = second
                stack[child, n_axes + 1] = stack[sibling, n_axes + 1] + stride
                height += 1
        stride *= pyramid.sizes[level, axis]
    return height


@piece
def _advance(pyramid: Pyramid, level: int, span: Ints, inner: int) -> bool:
    """``span`` is a box's first cell, its last cell and a cursor. Move that on, if it can be.

    The caller walks the last ``inner`` axes itself.
    """
    for axis in range(pyramid.shifts.shape[1] - 1 - inner, -1, -1):
        shift = pyramid.shifts[level, axis]
        span[2, axis] = (span[2, axis] >> shift) + 1 << shift
        if span[2, axis] <= span[1, axis]:
            return True
        span[2, axis] = span[0, axis]
    return False


@piece
def _first_row(pyramid: Pyramid, level: int, span: Ints) -> int:
    """Put the cursor on the first row, and return how many blocks a row has."""
    last = pyramid.shifts.shape[1] - 1
    for axis in range(last + 1):
        span[2, axis] = span[0, axis]
    shift = pyramid.shifts[level, last]
    return int((span[1, last] >> shift) - (span[0, last] >> shift) + 1)


@piece
def blocks_in(pyramid: Pyramid, level: int, span: Ints) -> int:
    count = 1
    for axis in range(pyramid.shifts.shape[1]):
        shift = pyramid.shifts[level, axis]
        count *= (span[1, axis] >> shift) - (span[0, axis] >> shift) + 1
    return count


@piece
def flags_in(pyramid: Pyramid, mode: int, level: int, span: Ints, doubt: int) -> int:
    """The flags of a level's blocks that a box touches. It stops at ``doubt`` and `LIVE` both."""
    length, last = _first_row(pyramid, level, span), pyramid.shifts.shape[1] - 1
    shift = pyramid.shifts[level, last - 1]
    rows = (span[1, last - 1] >> shift) - (span[0, last - 1] >> shift) + 1 if last else 1
    words, tail = (length - 1) >> 3, ~(-256 << 8 * ((length - 1) & 7))
    seen, more = 0, True
    while more:
        start = mode * pyramid.flags.shape[1] + np.int64(block_number(pyramid, level, span, 2))
        for _ in range(rows):
            seen |= eight_bytes(pyramid.flags, start + 8 * words) & tail
            for word in range(words):
                seen |= eight_bytes(pyramid.flags, start + 8 * word)
            if words and seen & LIVE * _EACH_BYTE and seen & doubt * _EACH_BYTE:
                break
            start += pyramid.sizes[level, last]
        settled = seen & LIVE * _EACH_BYTE != 0 and seen & doubt * _EACH_BYTE != 0
        more = not settled and _advance(pyramid, level, span, 2)
    seen |= seen >> 32
    seen |= seen >> 16
    return (seen | seen >> 8) & (LIVE | LOST | FRESH)


@piece
def forbid(pyramid: Pyramid, mode: int, top: int, span: Ints, group: int, bits: int) -> None:
    """Take actions away from the block of the level ``top`` that ``span`` covers."""
    allowed, last = pyramid.allowed, pyramid.shifts.shape[1] - 1
    for level in range(top + 1):
        length, more = _first_row(pyramid, level, span), True
        while more:
            first = block_number(pyramid, level, span, 2)
            for block in range(first, first + np.uint64(length)):
                old = allowed[mode, group, block]
                allowed[mode, group, block] = old & ~bits
                if level == 0 and old and not old & ~bits and not _allows(pyramid, mode, block):
                    span[2, last] = span[0, last] + np.int64(block - first)
                    _mark_dying(pyramid, mode, span)
                    span[2, last] = span[0, last]
            more = _advance(pyramid, level, span, 1)


@piece
def _allows(pyramid: Pyramid, mode: int, block: int) -> bool:
    bits = 0
    for group in range(pyramid.allowed.shape[1]):
        bits |= pyramid.allowed[mode, group, block]
    return bits != 0


@piece
def _mark_dying(pyramid: Pyramid, mode: int, span: Ints) -> None:
    for level in range(len(pyramid.shifts)):
        block = block_number(pyramid, level, span, 2)
        if pyramid.flags[mode, block] & _DYING:
            return
        pyramid.flags[mode, block] |= _DYING


@branching_kernel()
def commit(pyramid: Pyramid, first: int, end: int, stride: int, stack: Ints, path: Ints) -> int:
    """End a round in some of the top blocks. Returns how many cells it lost.

    ``path`` is room for the number of a block's ancestor on each level.
    """
    flags, n_axes, lost = pyramid.flags, pyramid.shifts.shape[1], 0
    top = len(pyramid.shifts) - 1
    for mode in range(len(flags)):
        for number in range(first, end, stride):
            if not flags[mode, pyramid.sizes[top, n_axes] + number] & (_DYING | FRESH):
                continue
            push_top(pyramid, number, stack)
            height = 1
            while height:
                row = height = height - 1
                level, block = stack[row, n_axes], np.uint64(stack[row, n_axes + 1])
                old, path[level] = flags[mode, block], block
                if old & (_DYING | FRESH):
                    # Any child that is still alive makes it so again, below.
                    old = flags[mode, block] = LOST | (FRESH if old & _DYING else 0)
                    if level:
                        height = split_top(pyramid, stack, row)
                    else:
                        lost += old & FRESH != 0
                while old & LIVE and level < top:
                    level += 1
                    old = flags[mode, path[level]] ^ LIVE
                    flags[mode, path[level]] |= LIVE
    return lost
