"""The game of an agent against chance and an adversary, on the product of cells and modes.

Its *nodes* are the states, then the safe end of an episode, then failure, and then sets of
earlier nodes, from which the adversary picks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.grids.games.edges import FINISHED, OUTSIDE
from shieldgym.grids.risk.branches import Chances, cells_in, ranges
from shieldgym.runtime.jit import kernel


@dataclass(frozen=True)
class ChanceGame:
    """A state is ``mode * n_cells + cell``. Make one with `chance_game`."""

    rewards: Floats
    """``(n_states, n_actions)``."""
    usable: Bools
    """The actions that a shield may allow: at least one in each state that can be safe."""
    pair_offsets: Ints
    """Where the branches of each pair start in ``nodes`` and ``chances``."""
    nodes: Ints
    chances: Floats
    set_offsets: Ints
    members: Ints

    @property
    def n_states(self) -> int:
        return len(self.usable)

    @property
    def n_nodes(self) -> int:
        return self.n_states + len(self.set_offsets) + 1

    @property
    def size(self) -> int:
        """The number of operations in one call of `expect`."""
        return len(self.nodes) + len(self.members)

    def expect(self, values: Floats, failure: float = 1.0) -> Floats:
        """For each pair, the greatest expected value of the next state. An end is worth 0."""
        return self._sweep(values, failure, self._everything, True)[0]

    def step_back(self, values: Floats, allowed: Bools, worst: bool) -> Floats:
        """The risk with one step more, for the worst or the most careful agent under a mask."""
        return self._sweep(values, 1.0, allowed, worst)[1]

    def reached(self, starts: Ints, allowed: Bools) -> Bools:
        """The nodes that a run can come to."""
        seen, fresh = np.zeros(self.n_nodes, bool), starts
        while fresh.size:
            seen[fresh] = True
            states = fresh[fresh < self.n_states]
            rows, actions = np.nonzero(allowed[states])
            pairs = states[rows] * allowed.shape[1] + actions
            sets = fresh[fresh >= self.n_states + 2] - self.n_states - 2
            found = np.concatenate(
                [
                    self.nodes[_rows(self.pair_offsets, pairs)],
                    self.members[_rows(self.set_offsets, sets)],
                ]
            )
            fresh = np.unique(found[~seen[found]])
        return seen

    @cached_property
    def _everything(self) -> Bools:
        return np.ones_like(self.usable)

    def _sweep(
        self, values: Floats, failure: float, allowed: Bools, worst: bool
    ) -> tuple[Floats, Floats]:
        at_nodes = np.empty(self.n_nodes)
        at_nodes[: self.n_states], at_nodes[self.n_states : self.n_states + 2] = (
            values,
            (0, failure),
        )
        _pick_worst(self.set_offsets, self.members, at_nodes)
        return _average(self.pair_offsets, self.nodes, self.chances, at_nodes, allowed, worst)


def _rows(offsets: Ints, rows: Ints) -> Ints:
    return ranges(offsets[rows], offsets[rows + 1] - offsets[rows])


@kernel
def _pick_worst(offsets: Ints, members: Ints, at_nodes: Floats) -> None:
    first = len(at_nodes) - len(offsets) + 1
    for index in range(len(offsets) - 1):
        worst = 0.0
        for place in range(offsets[index], offsets[index + 1]):
            worst = max(worst, at_nodes[members[np.uint64(place)]])
        at_nodes[first + index] = worst


@kernel
def _average(
    offsets: Ints, nodes: Ints, chances: Floats, at_nodes: Floats, allowed: Bools, worst: bool
) -> tuple[Floats, Floats]:
    """The value of each allowed pair, and of each state. One that allows nothing has failed."""
    n_states, n_actions = allowed.shape
    of_pairs, of_states = np.empty(allowed.shape), np.empty(n_states)
    for state in range(n_states):
        least, greatest = 1.0, -1.0
        for action in range(n_actions):
            if allowed[state, action]:
                pair, total = state * n_actions + action, 0.0
                for place in range(offsets[pair], offsets[pair + 1]):
                    total += chances[np.uint64(place)] * at_nodes[nodes[np.uint64(place)]]
                of_pairs[state, action] = total
                least, greatest = min(least, total), max(greatest, total)
        of_states[state] = min(greatest, 1.0) if worst and greatest >= 0 else least
    return of_pairs, of_states


def chance_game(
    model: Chances, shape: tuple[int, ...], table: Ints | None, outside_is_safe: bool
) -> ChanceGame:
    """Build the game. ``table[mode, action, letter]`` is the next mode, or negative on failure."""
    (n_cells, n_actions), branches = model.rewards.shape, model.branches
    table = np.zeros((1, n_actions, 1), np.int64) if table is None else table.astype(np.int64)
    modes = np.arange(len(table))[:, None]
    end = len(table) * n_cells

    # Each box is a set once for each mode, however many outcomes it serves.
    firsts, wide = branches.firsts, (branches.firsts >= 0) & (branches.firsts != branches.lasts)
    keys, boxes = np.unique(firsts[wide] * n_cells + branches.lasts[wide], return_inverse=True)
    box_sizes, box_cells = cells_in(*np.divmod(keys, n_cells), shape)
    targets, strides = firsts.copy(), np.where(wide, len(keys), n_cells)
    targets[wide] = end + 2 + boxes
    ends = (firsts == FINISHED) | ((firsts == OUTSIDE) & outside_is_safe)

    following = table[:, branches.pairs.repeat(branches.counts) % n_actions, branches.letters]
    outcomes = np.where(firsts >= 0, targets + following * strides, np.where(ends, end, end + 1))
    outcomes[following < 0] = end + 1

    # Each branch with several outcomes is a set once for each mode too.
    several = branches.counts > 1
    nodes = outcomes[:, np.cumsum(branches.counts) - branches.counts]
    first_union = end + 2 + len(table) * len(keys)
    nodes[:, several] = first_union + modes * several.sum() + np.arange(several.sum())
    sizes = [np.tile(counts, len(table)) for counts in (box_sizes, branches.counts[several])]
    members = modes * n_cells + box_cells, outcomes[:, several.repeat(branches.counts)]

    lacking = np.flatnonzero(np.bincount(branches.pairs, minlength=n_cells * n_actions) == 0)
    pairs = np.concatenate([branches.pairs, lacking])
    order = np.argsort(pairs, kind="stable")
    nodes = np.hstack([nodes, np.full((len(table), len(lacking)), end + 1)])
    possible = np.asarray((table >= 0).any(axis=2))
    return ChanceGame(
        np.tile(model.rewards, (len(table), 1)),
        (possible[:, None] & ~model.unsafe[:, None]).reshape(-1, n_actions),
        _offsets(np.tile(np.bincount(pairs), len(table))),
        nodes[:, order].astype(np.uint32).ravel(),
        np.tile(np.concatenate([branches.chances, np.ones(len(lacking))])[order], len(table)),
        _offsets(np.concatenate(sizes)),
        np.concatenate([part.ravel() for part in members]).astype(np.uint32),
    )


def _offsets(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])
