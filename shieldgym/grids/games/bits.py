"""Sets of cells as bits: cell c is bit ``c % 64`` of word ``c // 64``."""

import numpy as np

from shieldgym.arrays import Bools, Ints, Words
from shieldgym.grids.games.edges import BLOCK


def pack(members: Bools) -> Words:
    words = np.zeros(-(-len(members) // BLOCK), "<u8")
    packed = np.packbits(members, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def unpack(words: Words, count: int | None = None) -> Bools:
    data = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(data, count=count, bitorder="little").view(bool)


def members(words: Words, first_block: int = 0) -> Ints:
    """The cells in a set whose first word is that of ``first_block``."""
    return np.flatnonzero(unpack(words)) + first_block * BLOCK


def add(words: Words, cells: Ints, first_block: int = 0) -> None:
    """Put cells in a set."""
    lanes = np.uint64(1) << (cells % BLOCK).astype(np.uint64)
    np.bitwise_or.at(words, cells // BLOCK - first_block, lanes)
