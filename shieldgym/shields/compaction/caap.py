"""The paper's CAAP: expand regions, build a tree of them, and repeat while the tree shrinks."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.runtime.progress import Progress
from shieldgym.shields.compaction.cells import expand_cells
from shieldgym.shields.compaction.expansion import expand_leaves
from shieldgym.shields.compaction.greedy_tree import balanced_cut, grow
from shieldgym.shields.compaction.partitions import Indices, Regions, Tree

SIGNIFICANT = 0.005
"""CAAP is applied again if it has just removed at least this share of the leaves."""


class Coarsened(NamedTuple):
    """The smallest tree and the fewest regions that CAAP found, and how often it was applied."""

    tree: Tree
    regions: Regions
    applications: int


def caap(source: Ints | Tree, shape: Indices, seed: int, progress: bool = False) -> Coarsened:
    """Apply CAAP repeatedly to a grid of labels or to a tree."""
    rng = np.random.default_rng(seed)
    if isinstance(source, Tree):
        smallest, regions = source, expand_leaves(source, shape, rng)
    else:
        smallest, regions = None, expand_cells(source, rng, progress)
    coarsest, applications = regions, 1
    while True:
        with Progress(f"CAAP, application {applications}", len(regions.label), progress) as bar:
            tree = grow(regions, balanced_cut, bar, may_give_up=smallest is not None)
        shrank = tree is not None and (
            smallest is None or tree.n_leaves <= (1 - SIGNIFICANT) * smallest.n_leaves
        )
        if tree is not None and (smallest is None or tree.n_leaves <= smallest.n_leaves):
            smallest = tree
        assert smallest is not None
        if not shrank:
            return Coarsened(smallest, coarsest, applications)
        regions, applications = expand_leaves(smallest, shape, rng), applications + 1
        if len(regions.label) < len(coarsest.label):
            coarsest = regions
