"""Proven chances: noise is cut into bins, and each bin leads to every cell that it can reach."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.games.edges import FINISHED, OUTSIDE, VIOLATION
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs import box_cells
from shieldgym.grids.proofs.box_cells import ALL_OUTSIDE, INSIDE, Geometry, cell_range
from shieldgym.grids.proofs.cell_program import whole_box
from shieldgym.grids.risk.branches import Branches, Chances
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.models.noise import Bins, Normal, Uniform, noise_at
from shieldgym.runtime.jit import inlined, kernel_using
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import Leaf, Program

_LARGEST_BOX = 2**12
"""An image with more cells than this counts as a failure."""


@dataclass(frozen=True)
class Binning:
    """Bounds a step for each bin of the noise.

    ``program`` is the problem's `cell_program`. ``tails`` is the probability of normal noise that
    is outside every bin, which counts as a failure.
    """

    problem: Problem
    program: Program
    count: int
    """Bins for each noise that is not a choice."""
    tails: float

    @cached_property
    def bins(self) -> list[Bins]:
        noise = self.problem.simulator.noise or ()
        cuts, tails = _thresholds(self.program), self.tails / (self._normals or 1)
        return [
            _cut(variable, self.count, cuts[place])
            if type(variable) is Uniform and variable.low < variable.high
            else variable.bins(self.count, tails)
            for place, variable in enumerate(noise)
        ]

    @property
    def n_bins(self) -> int:
        return math.prod(len(bins.chances) for bins in self.bins)

    @property
    def _normals(self) -> int:
        return sum(isinstance(variable, Normal) for variable in self.problem.simulator.noise or ())

    @cached_property
    def _mixes(self) -> tuple[Floats, Floats]:
        """``(n_bins, n_noise, 2)`` intervals for every mix of bins, and the chance of each."""
        shape = [len(bins.chances) for bins in self.bins]
        indices = np.indices(shape).reshape(len(shape), self.n_bins)
        intervals, chances = np.empty((self.n_bins, len(shape), 2)), np.ones(self.n_bins)
        for place, (bins, index) in enumerate(zip(self.bins, indices, strict=True)):
            intervals[:, place] = np.column_stack([bins.lows[index], bins.highs[index]])
            chances *= bins.chances[index]
        return intervals, chances

    def chances(self, cells: Ints) -> Chances:
        """The chances of some ascending cells."""
        problem, program, n_actions = self.problem, self.program, len(self.problem.spec.actions)
        geometry, (intervals, chances) = Geometry.of(problem.grid), self._mixes
        places = np.stack(np.unravel_index(cells, problem.grid.shape), 1) + geometry.offsets[:-1]
        wholes = np.tile(whole_box(problem), (len(cells), 1, 1))
        wholes[:, : places.shape[1]] = geometry.ends[places]
        wholes[:, program.n_inputs :] = intervals[0]
        alone = images_of(program, n_actions, wholes)
        unsafe = ~(alone.harmless | alone.unknown)
        boxes = wholes[~unsafe, None].repeat(len(chances), axis=1)
        boxes[:, :, program.n_inputs :] = intervals
        parts = []
        for action in range(n_actions):
            images = images_of(program, action, boxes.reshape(-1, *wholes.shape[1:]))
            offsets = np.searchsorted(images.owners, np.arange(len(images.bad) + 1))
            found = offsets, images.tags, images.bounds, images.bad | images.unknown
            owners, merged, counts, outcomes = _branch(geometry, chances, *found, images.harmless)
            pairs = cells[~unsafe] * n_actions + action
            parts.append(Branches(pairs[owners], merged, counts, *outcomes.T.copy()))
            if self._normals:
                failures, tails = np.full_like(pairs, VIOLATION), np.full(len(pairs), self.tails)
                parts.append(Branches.plain(pairs, tails, failures, 0 * pairs))
        return Chances(Branches.joined(parts), self._rewards(cells, ~unsafe), unsafe)

    def _rewards(self, cells: Ints, wanted: Bools) -> Floats:
        """The reward of a step from the middle of each cell, under the median of the noise."""
        problem, simulator = self.problem, self.problem.simulator
        rewards = np.zeros((len(cells), len(problem.spec.actions)))
        samples = sample_cells(problem, cells[wanted], np.full_like(lattice(problem, 1), 0.5))
        noise = simulator.noise or ()
        middles = noise_at(noise, np.full((len(noise), len(samples.ids)), 0.5))
        for action in range(rewards.shape[1] if samples.ids.size else 0):
            paid = simulator.rewards(samples.states, action, middles)
            rewards[np.searchsorted(cells, samples.cells), action] = paid
        return rewards


def _thresholds(program: Program) -> list[set[float]]:
    """For each noise, the numbers that it is compared with, as in ``random() < 0.001``."""
    found: list[set[float]] = [set() for _ in range(program.n_noise)]
    pending, seen = list(program.trees), set()
    while pending:
        tree = pending.pop()
        if not isinstance(tree, Leaf) and id(tree) not in seen:
            seen.add(id(tree))
            pending += [tree.holds, tree.fails]
            sides = {
                n.op: n.value for n in (program.graph.nodes[i] for i in (tree.left, tree.right))
            }
            if sides.keys() == {"noise", "number"}:
                found[int(sides["noise"])].add(sides["number"])
    return found


def _cut(noise: Uniform, count: int, thresholds: set[float]) -> Bins:
    """Equal bins, and a very thin one around each threshold, so that no other straddles it."""
    around = [math.nextafter(x, side) for x in thresholds for side in (-math.inf, math.inf)]
    even = np.linspace(noise.low, noise.high, count + 1)
    edges = np.union1d(np.setdiff1d(even, list(thresholds)), np.clip(around, *noise.bounds))
    edges = np.union1d(edges, noise.bounds)
    return Bins(edges[:-1], edges[1:], np.diff(edges) / (noise.high - noise.low))


@inlined
def _corners(geometry: Geometry, bounds: Floats) -> tuple[int, int, int]:
    """The first and the last cell of an image, and how it lies to the bounds."""
    first, last, lies, size = 0, 0, INSIDE, 1
    for axis in range(len(bounds)):
        low, high, side = cell_range(geometry, axis, bounds[axis, 0], bounds[axis, 1])
        count = geometry.offsets[axis + 1] - geometry.offsets[axis]
        first, last = first * count + low, last * count + high % count
        lies, size = max(lies, side), size * (high - low + 1)
    return (first, last, lies) if size <= _LARGEST_BOX else (VIOLATION, VIOLATION, lies)


@inlined
def _append(outcomes: Ints, used: int, first: int, last: int, letter: int) -> int:
    outcomes[used, 0], outcomes[used, 1], outcomes[used, 2] = first, last, letter
    return used + 1


@inlined
def _same(outcomes: Ints, one: int, other: int, count: int) -> bool:
    for row in range(count):
        for column in range(3):
            if outcomes[one + row, column] != outcomes[other + row, column]:
                return False
    return True


@kernel_using(box_cells)
def _branch(
    geometry: Geometry,
    chances: Floats,
    offsets: Ints,
    tags: Ints,
    bounds: Floats,
    failing: Bools,
    harmless: Bools,
) -> tuple[Ints, Floats, Ints, Ints]:
    """A branch for each bin of each cell, but one for all of its bins with the same outcomes."""
    total = len(failing)
    owners, merged, counts = np.empty(total, np.int64), np.empty(total), np.empty(total, np.int64)
    starts, outcomes = np.empty(total, np.int64), np.empty((total + 2 * len(tags), 3), np.int64)
    n_branches = used = 0
    for box in range(total):
        owner, start = box // len(chances), used
        for image in range(offsets[box], offsets[box] if failing[box] else offsets[box + 1]):
            letter = tags[image] >> 1
            if tags[image] & 1:
                used = _append(outcomes, used, FINISHED, FINISHED, letter)
                continue
            first, last, lies = _corners(geometry, bounds[image])
            if lies != ALL_OUTSIDE:
                used = _append(outcomes, used, first, last, letter)
            if lies != INSIDE:
                used = _append(outcomes, used, OUTSIDE, OUTSIDE, letter)
        if used == start:
            code = FINISHED if harmless[box] and not failing[box] else VIOLATION
            used = _append(outcomes, used, code, code, 0)
        twin, count = n_branches - 1, used - start
        while twin >= 0 and owners[twin] == owner:
            if counts[twin] == count and _same(outcomes, starts[twin], start, count):
                break
            twin -= 1
        if twin >= 0 and owners[twin] == owner:
            used = start
        else:
            twin, n_branches = n_branches, n_branches + 1
            owners[twin], merged[twin], counts[twin], starts[twin] = owner, 0.0, count, start
        merged[twin] += chances[box % len(chances)]
    return (
        owners[:n_branches],
        merged[:n_branches].copy(),
        counts[:n_branches].copy(),
        outcomes[:used],
    )
