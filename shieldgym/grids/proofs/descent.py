"""One round of a proof: bound a block of cells at once, and descend only where that is not enough.

A block whose images miss the lost cells keeps its action, and one whose images miss the live
cells loses it. So the work follows the border. A single cell that is still in doubt is cut into
pieces, together with the noise.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats, Ints, apart
from shieldgym.grids.proofs import box_cells
from shieldgym.grids.proofs import pyramid as pyramids
from shieldgym.grids.proofs.box_cells import ALL_OUTSIDE, INSIDE, Geometry, cell_range
from shieldgym.grids.proofs.pyramid import (
    FRESH,
    LIVE,
    LOST,
    MOST_CHILDREN,
    Pyramid,
    blocks_in,
    flags_in,
    forbid,
    push_top,
    split_top,
)
from shieldgym.runtime.jit import branching_kernel, piece
from shieldgym.tracing.programs import box_function, boxes
from shieldgym.tracing.programs.box_function import (
    COUNT_MASK,
    LACKS_A_PATH,
    MAY_BE_BAD,
    MAY_BE_HARMLESS,
    MAY_BE_UNKNOWN,
    NOISE_SHIFT,
)
from shieldgym.tracing.programs.boxes import call_bound

MAX_SPLITS = 32
MAX_PIECES = 4096
"""The most boxes that are tried for one cell, before it is given up as unsafe."""
_BOXES_A_CALL = 2**16
_CORNERS = 16
_FEW_BLOCKS = 32
_BROKEN, UNBOUNDED, LEAVES = 16, 32, 64
AT_FIRST, LATER = LOST | _BROKEN | UNBOUNDED, FRESH | UNBOUNDED
"""The flags that put an action in doubt. Once it is proven, only newly lost cells can."""
CAUSES, WORK, _LAST_CORNER = range(3)
"""A thread's notes: the flags for which it has forbidden actions, the number of boxes that it has
bounded, and the corner that failed last, since a cell mostly fails where its neighbour did."""


class Claim(NamedTuple):
    """The compiled cell program, and the rules by which its images are judged."""

    address: int
    box: Floats
    """The whole box, as `whole_box` gives it."""
    choices: Floats
    """For each noise variable: its values, padded with the last; or NaN if it is an interval."""
    table: Ints
    """``[mode, tree, letter]``: the next mode, or less than 0 if the rule is broken."""
    bits: Ints
    outside_is_safe: bool


class Scratch(NamedTuple):
    """One thread's memory."""

    stack: Ints
    path: Ints
    pending: Ints
    """``[level, mode]``: whether the block above left it in doubt."""
    pieces: Floats
    depths: Ints
    images: Floats
    """The images of a block, and the images of a piece."""
    span: Ints
    notes: Ints
    """See `CAUSES`."""

    @classmethod
    def of(cls, claim: Claim, pyramid: Pyramid, most_images: int) -> "Scratch":
        levels, n_axes = pyramid.shifts.shape
        arrays = (
            np.zeros((levels * MOST_CHILDREN + 1, n_axes + 2), np.int64),
            np.zeros(levels, np.uint64),
            np.ones((levels + 1, len(claim.table)), np.uint8),
            np.tile(claim.box, (MAX_SPLITS + 3, 1, 1)),
            np.zeros(MAX_SPLITS + 3, np.int64),
            np.zeros((2, most_images, 1 + 2 * n_axes)),
            np.zeros((5, n_axes), np.int64),
            np.zeros(3, np.int64),
        )
        return cls(*map(apart, arrays))


@branching_kernel(box_cells, box_function, boxes, pyramids)
def judge(
    claim: Claim,
    geometry: Geometry,
    pyramid: Pyramid,
    own: Scratch,
    tree: int,
    doubts: int,
    first: int,
    end: int,
    stride: int,
) -> int:
    """Take an action away wherever it is not proven, in some of the top blocks.

    The tree after the last action's takes all of them away. It pauses now and then, so that
    Ctrl-C is heard, and returns the top block to go on from.
    """
    stack, n_axes = own.stack, pyramid.shifts.shape[1]
    every = tree == len(claim.bits)
    group, bits = (0, 255) if every else (tree >> 3, int(claim.bits[tree]))
    last_group = pyramid.allowed.shape[1] - 1 if every else group
    pause = own.notes[WORK] + _BOXES_A_CALL
    for number in range(first, end, stride):
        if own.notes[WORK] > pause:
            return number
        push_top(pyramid, number, stack)
        height = 1
        while height:
            row = height = height - 1
            level = stack[row, n_axes]
            block, result, deeper = np.uint64(stack[row, n_axes + 1]), -1, False
            for mode in range(len(claim.table)):
                own.pending[level, mode] = 0
                if not (
                    own.pending[level + 1, mode] and pyramid.allowed[mode, group, block] & bits
                ):
                    continue
                if result < 0:
                    _cover(pyramid, geometry, own, row)
                    result = call_bound(claim.address, tree, own.pieces[0], own.images[0])
                    own.notes[WORK] += 1
                holds, in_doubt = _decide(
                    claim, geometry, pyramid, own, tree, doubts, mode, level, result
                )
                if in_doubt:
                    own.pending[level, mode], deeper = 1, True
                elif not holds:
                    _cover(pyramid, geometry, own, row)
                    for each in range(group, last_group + 1):
                        forbid(pyramid, mode, level, own.span, each, bits)
            if deeper:
                height = split_top(pyramid, stack, row)
    return end


@piece
def _cover(pyramid: Pyramid, geometry: Geometry, own: Scratch, row: int) -> None:
    """Set the span and the first piece to those of a block on the stack."""
    n_axes = pyramid.shifts.shape[1]
    for axis in range(n_axes):
        first, count = own.stack[row, axis], pyramid.sizes[0, axis]
        end = first + (1 << pyramid.shifts[own.stack[row, n_axes], axis])
        last = (end if end < count else count) - 1
        own.span[0, axis], own.span[1, axis] = first, last
        own.pieces[0, axis, 0] = geometry.ends[np.uint64(geometry.offsets[axis] + first), 0]
        own.pieces[0, axis, 1] = geometry.ends[np.uint64(geometry.offsets[axis] + last), 1]


@piece
def _decide(
    claim: Claim,
    geometry: Geometry,
    pyramid: Pyramid,
    own: Scratch,
    tree: int,
    doubts: int,
    mode: int,
    level: int,
    result: int,
) -> tuple[bool, bool]:
    """Whether the action is proven in the first piece, and whether its children have to decide.

    For one cell, its corners come first, since most that fail do so there. Then it is halved
    until every piece is proven. The pieces always cover it, so the cuts decide only whether a
    proof is found.
    """
    pieces, at, reads, corners, whole = own.pieces, 0, result >> NOISE_SHIFT, 0, 0
    corner, n_corners = -1, 0
    for tried in range(MAX_PIECES):
        images = own.images[1 if tried else 0]
        if tried:
            result = call_bound(claim.address, tree, pieces[at], images)
            own.notes[WORK] += corners < 0
        seen = _meet(claim, geometry, pyramid, own.span, images, tree, doubts, mode, level, result)
        if seen & doubts and not seen & (LIVE | UNBOUNDED):
            break
        if not tried:
            if level or not seen & doubts:
                return not seen & doubts, seen & doubts != 0
            whole = seen
            corners = n_corners = _n_corners(claim, pieces, len(geometry.axes), reads)
        elif corners >= 0:
            if seen & doubts:
                break
        elif seen & doubts:
            if not _halve(claim, own, len(geometry.axes), at, result >> NOISE_SHIFT):
                break
            at += 1
        elif (at := at - 1) == 0:
            return True, False
        if corners >= 0:
            corners, at, own.depths[1] = corners - 1, 1, 0
            corner = -1 if corners < 0 else (corners ^ own.notes[_LAST_CORNER]) & n_corners - 1
            _put_corner(claim, pieces, len(geometry.axes), reads, corner)
    own.notes[CAUSES] |= seen | whole
    if corner >= 0:
        own.notes[_LAST_CORNER] = corner ^ n_corners - 1
    return False, False


@piece
def _varies(claim: Claim, n_axes: int, row: int, reads: int) -> bool:
    """Whether a row of a box is an axis, or noise that the step read."""
    noise = row - (len(claim.box) - len(claim.choices))
    return row < n_axes or (noise >= 0 and reads >> noise & 1 != 0)


@piece
def _n_corners(claim: Claim, pieces: Floats, n_axes: int, reads: int) -> int:
    count = 1
    for row in range(len(claim.box)):
        if _varies(claim, n_axes, row, reads) and pieces[0, row, 0] < pieces[0, row, 1]:
            count = 2 * count if count < _CORNERS else count
    return count


@piece
def _put_corner(claim: Claim, pieces: Floats, n_axes: int, reads: int, corner: int) -> None:
    """Make the second piece a corner of the first; or, for -1, the whole of it."""
    sides = corner >> 1 ^ -(corner & 1)  # Each corner is followed by its opposite.
    for row in range(len(claim.box)):
        low, high = pieces[0, row, 0], pieces[0, row, 1]
        if corner >= 0 and low < high and _varies(claim, n_axes, row, reads):
            low = high = high if sides & 1 else low
            sides >>= 1
        pieces[1, row, 0], pieces[1, row, 1] = low, high


@piece
def _halve(claim: Claim, own: Scratch, n_axes: int, at: int, reads: int) -> bool:
    """Replace a piece by two, along the row that has been halved least. False if it cannot be."""
    pieces, best, widest = own.pieces, -1, 0.0
    for row in range(len(claim.box)):
        low, high = pieces[at + 1, row, 0], pieces[at + 1, row, 1] = (
            pieces[at, row, 0],
            pieces[at, row, 1],
        )
        share = (high - low) / (pieces[0, row, 1] - pieces[0, row, 0])
        if share > widest and _varies(claim, n_axes, row, reads):
            best, widest = row, share
    if best < 0 or own.depths[at] == MAX_SPLITS:
        return False
    low, high = pieces[at, best, 0], pieces[at, best, 1]
    below = above = middle = low + (high - low) / 2
    noise = best - (len(claim.box) - len(claim.choices))
    if noise >= 0 and claim.choices[noise, 0] <= low:
        below, above = low, high
        for value in claim.choices[noise]:
            below = value if below < value <= middle and value < high else below
            above = value if middle < value < above else above
    pieces[at, best, 1], pieces[at + 1, best, 0] = below, above
    own.depths[at] = own.depths[at + 1] = own.depths[at] + 1
    return True


@piece
def _meet(
    claim: Claim,
    geometry: Geometry,
    pyramid: Pyramid,
    span: Ints,
    images: Floats,
    tree: int,
    doubts: int,
    mode: int,
    level: int,
    result: int,
) -> int:
    """The flags of every cell that some images touch. At level 0, ``doubts`` are exact."""
    seen = UNBOUNDED * (result & LACKS_A_PATH != 0)
    seen |= _BROKEN * (result & (MAY_BE_BAD | MAY_BE_UNKNOWN) != 0)
    seen |= LIVE * (result & MAY_BE_HARMLESS != 0)
    for image in range(result & COUNT_MASK):
        tag = int(images[image, 0])
        following = claim.table[mode, tree, tag >> 1]
        if following < 0 or tag & 1:
            seen |= _BROKEN if following < 0 else LIVE
            continue
        worst, wraps = INSIDE, 0
        for axis in range(len(geometry.axes)):
            low, high = images[image, 1 + 2 * axis], images[image, 2 + 2 * axis]
            first, last, lies = cell_range(geometry, axis, low, high)
            span[0, axis], span[1, axis], span[3, axis], span[4, axis] = first, last, first, last
            worst = lies if lies > worst else worst
            wraps += last >= pyramid.sizes[0, axis]
        if worst != INSIDE:
            seen |= LIVE if claim.outside_is_safe else _BROKEN | LEAVES
        for sides in range(0 if worst == ALL_OUTSIDE else 1 << wraps):
            if wraps:
                _unwrap(pyramid, span, sides)
            seen |= _look(pyramid, following, level, span, doubts & (LOST | FRESH))
    return int(seen)


@piece
def _unwrap(pyramid: Pyramid, span: Ints, sides: int) -> None:
    """Take one side of each range that wraps, from rows 3 and 4 to rows 0 and 1."""
    for axis in range(pyramid.shifts.shape[1]):
        first, last, count = span[3, axis], span[4, axis], pyramid.sizes[0, axis]
        if last >= count:
            first, last = (0, last - count) if sides & 1 else (first, count - 1)
            sides >>= 1
        span[0, axis], span[1, axis] = first, last


@piece
def _look(pyramid: Pyramid, mode: int, level: int, span: Ints, doubt: int) -> int:
    """The flags in a box of cells. It reads coarse blocks first, and cells only if in doubt."""
    coarse = level - 1 if level else 0
    while coarse < len(pyramid.shifts) - 1 and blocks_in(pyramid, coarse, span) > _FEW_BLOCKS:
        coarse += 1
    while True:
        seen = flags_in(pyramid, mode, coarse, span, doubt)
        if level or not coarse or seen & (doubt | LIVE) != doubt | LIVE:
            return seen
        coarse = 0
