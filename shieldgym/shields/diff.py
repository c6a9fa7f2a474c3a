"""`diff`: whether two shields are equivalent, and where one allows more."""

import heapq
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted, require_count
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.budget import Clock
from shieldgym.shields.compaction.compact import as_tree
from shieldgym.shields.compaction.equivalence import Corner, overlay
from shieldgym.shields.compaction.explicit_bounds import with_bounds_tests
from shieldgym.shields.fixed_memory import memory_in_words
from shieldgym.shields.formats.load import as_partition
from shieldgym.shields.memory import Register
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import Nodes, TreeShield

_MAX_STEPS = 2**26
_STEPS_PER_PAIR = 2**9


@dataclass(frozen=True)
class Example:
    """A box, ``low <= value < high`` on each axis, in which only one shield allows ``actions``."""

    box: dict[str, tuple[float, float]]
    actions: tuple[str, ...]
    memory: str = ""
    """What the shields remember there, in words."""


@dataclass(frozen=True)
class Excess:
    """Where one shield allows an action that the other forbids. It is falsy if that is nowhere."""

    boxes: int
    share: float
    """Their share of the volume of the smallest box that holds both grids."""
    outside: bool
    """Whether some of it lies beyond that box."""
    examples: tuple[Example, ...]
    """The largest of the boxes."""

    def __bool__(self) -> bool:
        return self.boxes > 0


@dataclass(frozen=True)
class Difference:
    """The result of `diff`."""

    equivalent: bool
    first_allows_more: Excess
    second_allows_more: Excess
    notes: tuple[str, ...]
    """How the variables and actions of the two were matched, where that is not obvious."""
    remember_differently: int = 0
    """The boxes in which both allow the same, but go on with different plans or budgets."""


def diff(first: Shield | PathLike, second: Shield | PathLike, *, examples: int = 3) -> Difference:
    """Compare two shields exactly, in every finite state, within their bounds and beyond.

    They may be grids or trees, over different grids. Variables are matched by name, and one that
    either shield declares discrete is compared at whole values. Shields with memory are
    compared at each memory that one run can give them both.
    """
    examples = require_count("examples", examples, least=0)
    shields = as_partition(first, "diff"), as_partition(second, "diff")
    specs = shields[0].spec, shields[1].spec
    axes = [name for spec in specs for name in spec.grid.names if name not in spec.memory_axes]
    names = list(dict.fromkeys(axes))
    for name in names:
        _check_comparable(name, *specs)
    order, notes = _match_actions(*specs)
    if specs[0].names != specs[1].names:
        notes.append("The states differ in their variables or their order; matched by name.")
    if any(name not in specs[0].names for name in names):
        notes.append("Compared in the transform's coordinates, where a box may hold no real state.")
    whole = {v.name for spec in specs for v in spec.variables if v.discrete}
    whole |= {axis.name for spec in specs for axis in spec.grid.axes if axis.integer}
    trees = [as_tree(shield, "caap") for shield in shields]
    unbounded = [with_bounds_tests(tree) for tree in trees]
    # Each shield's registers get axes of their own, after those that the two share.
    held = [(side, name) for side, spec in enumerate(specs) for name in spec.memory_axes]
    nodes = [_over(names, held, side, whole, tree) for side, tree in enumerate(unbounded)]
    periods = {axis.name: (axis.low, axis.high) for axis in unbounded[0].spec.grid.axes}
    lows, highs = np.array([periods.get(name, (-math.inf, math.inf)) for name in names]).T.tolist()
    hull = [_extent(name, index, specs, nodes) for index, name in enumerate(names)]
    action_names = specs[0].actions.names, tuple(specs[1].actions.names[i] for i in order)
    tallies = [_Tally(names, hull, actions, examples) for actions in action_names]
    effects, rows = _effects_of(trees, order), [tree.rows() for tree in nodes]
    pairs, remembered = _paired_memories(*shields, order), 0
    registers = [[register.name for register in spec.memory] for spec in specs]
    for memories in pairs:
        sets = [
            tree.masks_with(memory) if memory.size else open_tree.masks
            for tree, open_tree, memory in zip(trees, unbounded, memories, strict=True)
        ]
        ours, theirs = sets[0], sets[1][:, order]
        words = " | ".join(dict.fromkeys(filter(None, map(memory_in_words, trees, memories))))
        at = [float(memories[side][registers[side].index(name)]) for side, name in held]
        ends = highs + [x + 1 for x in at]
        for low, high, one, other in overlay(rows[0], rows[1], lows + at, ends):
            if ours[one].tobytes() != theirs[other].tobytes():
                box = low[: len(names)], high[: len(names)]
                tallies[0].add(*box, ours[one] & ~theirs[other], words)
                tallies[1].add(*box, theirs[other] & ~ours[one], words)
            else:
                remembered += effects[0].get(one) != effects[1].get(other)
    more, less = (tally.excess(len(pairs)) for tally in tallies)
    notes += _memory_notes(specs, len(pairs), remembered)
    return Difference(not (more or less or remembered), more, less, tuple(notes), remembered)


class _Tally:
    """Sums up the boxes of one `Excess`, keeping only the largest."""

    def __init__(
        self, names: list[str], hull: list[tuple[float, float]], actions: tuple[str, ...], keep: int
    ) -> None:
        self._names, self._hull, self._actions, self._keep = names, hull, actions, keep
        self._boxes, self._share, self._outside = 0, 0.0, False
        self._largest: list[tuple[float, int, Corner, Corner, Bools, str]] = []

    def add(self, lows: Corner, highs: Corner, extra: Bools, memory: str) -> None:
        if not extra.any():
            return
        share = 1.0
        for low, high, (least, most) in zip(lows, highs, self._hull, strict=True):
            self._outside |= low < least or high > most
            share *= max(min(high, most) / 2 - max(low, least) / 2, 0) / (most / 2 - least / 2)
        self._boxes, self._share = self._boxes + 1, self._share + share
        heapq.heappush(self._largest, (share, -self._boxes, lows, highs, extra, memory))
        if len(self._largest) > self._keep:
            heapq.heappop(self._largest)

    def excess(self, memories: int) -> Excess:
        examples = [
            Example(
                dict(zip(self._names, zip(lows, highs, strict=True), strict=True)),
                tuple(self._actions[action] for action in np.flatnonzero(extra)),
                memory,
            )
            for _, _, lows, highs, extra, memory in sorted(self._largest, reverse=True)
        ]
        return Excess(self._boxes, min(self._share / memories, 1.0), self._outside, tuple(examples))


def _check_comparable(name: str, first: GridSpec, second: GridSpec) -> None:
    if name not in first.coordinate_names or name not in second.coordinate_names:
        raise ShieldGymError(
            f"Cannot compare the shields: only one has the variable {quoted(name)}. "
            "Both must be about the same state, under the same transform."
        )
    formulas, periods = set(), set()
    for spec in (first, second):
        formulas.add(str(spec.transform.forward.get(name) if spec.transform else None))
        axes = [axis for axis in spec.grid.axes if axis.name == name and axis.periodic]
        periods.add((axes[0].low, axes[0].high) if axes else None)
    if len(formulas) > 1 or len(periods) > 1:
        how = "define" if len(formulas) > 1 else "wrap"
        raise ShieldGymError(
            f"Cannot compare the shields: they {how} {quoted(name)} differently. "
            "Both need the same transform and the same periodic axes."
        )


def _match_actions(first: GridSpec, second: GridSpec) -> tuple[list[int], list[str]]:
    """The second shield's column for each of the first's actions, and a note if one is due."""
    ours, theirs = first.actions, second.actions
    if len(ours) != len(theirs):
        raise ShieldGymError(
            f"Cannot compare a shield of {len(ours)} actions with one of {len(theirs)}. "
            "Both must be for the same environment."
        )
    in_place = list(range(len(ours)))
    if ours.space == theirs.space != "discrete":
        if set(ours.values) != set(theirs.values) or ours.ranges != theirs.ranges:
            raise ShieldGymError(
                "Cannot compare shields whose actions have different values. "
                "Synthesise both with the same actions."
            )
        return [theirs.values.index(value) for value in ours.values], []
    if ours.names == theirs.names:
        return in_place, []
    if set(ours.names) == set(theirs.names) and len(set(ours.names)) == len(ours):
        order = [theirs.names.index(name) for name in ours.names]
        return order, ["The actions are in different orders; matched by name."]
    return in_place, ["The actions have different names; matched by position."]


def _over(
    names: list[str], held: list[tuple[int, str]], side: int, whole: set[str], tree: TreeShield
) -> Nodes:
    """The nodes with axes numbered as in ``names`` and ``held``, and whole cuts on ``whole``."""
    own = tree.spec.grid.names
    places = {name: i for i, (s, name) in enumerate(held, len(names)) if s == side}
    place = np.array([*(places[n] if n in places else names.index(n) for n in own), -1])
    rounded = np.array([*(name in whole for name in own), False])[tree.nodes.axis]
    thresholds = np.where(rounded, np.ceil(tree.nodes.threshold), tree.nodes.threshold)
    return tree.nodes._replace(axis=place[tree.nodes.axis], threshold=thresholds)


def _extent(
    name: str, index: int, specs: tuple[GridSpec, GridSpec], trees: list[Nodes]
) -> tuple[float, float]:
    """The range that volumes are measured in: the grids' bounds, or else the trees' thresholds."""
    axes = [axis.closed for spec in specs for axis in spec.grid.axes if axis.name == name]
    ends = [end for axis in axes for end in (axis.low, axis.high) if math.isfinite(end)]
    if len(set(ends)) < 2:
        ends += [x for nodes in trees for x in nodes.threshold[nodes.axis == index].tolist()]
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    if high / 2 > low / 2:
        return low, high
    return low - max(abs(low) / 4, 1), high + max(abs(high) / 4, 1)


def _paired_memories(
    first: PartitionShield, second: PartitionShield, order: list[int]
) -> list[tuple[Floats, Floats]]:
    """The pairs of memories that one run can give the shields. Only monitors and clocks move.

    ``order`` is the second shield's column for each of the first's actions. A run here is any
    sequence of actions and of values of the rules' conditions.
    """
    registers, split = first.spec.memory + second.spec.memory, len(first.spec.memory)
    monitors = [register for register in registers if isinstance(register, Monitor)]
    atoms = list(dict.fromkeys(str(atom) for m in monitors for atom in m.automaton.atoms))
    steps = len(order) << len(atoms)
    actions, letters = np.divmod(np.arange(steps if steps <= _MAX_STEPS else 0), 1 << len(atoms))
    inputs = [
        (np.take(order, actions) if i >= split else actions, _own_letters(r, atoms, letters))
        for i, r in enumerate(registers)
    ]
    reached = [tuple(register.start for register in registers)]
    seen = set(reached)
    for memory in reached if registers else ():
        if len(reached) * max(steps, _STEPS_PER_PAIR) > _MAX_STEPS:
            raise ShieldGymError(
                "Cannot compare the shields: their memories can be paired in too many ways. "
                "Compare shields that were made for the same rule and horizon."
            )
        columns = [
            _after(r, x, *read) for r, x, read in zip(registers, memory, inputs, strict=True)
        ]
        for following in map(tuple, np.unique(np.column_stack(columns), axis=0).tolist()):
            if following not in seen:
                seen.add(following)
                reached.append(following)
    return [(np.array(row[:split], float), np.array(row[split:], float)) for row in reached]


def _effects_of(trees: list[TreeShield], order: list[int]) -> list[dict[int, Any]]:
    """For each shield, what its labels do to its memory, where they do anything."""
    effects: list[dict[int, Any]] = [{}, {}]
    for tree, columns, found in zip(trees, (range(len(order)), order), effects, strict=True):
        for register in tree.spec.memory:
            settings = [x for x in register.record().values() if not isinstance(x, list)]
            for label in np.unique(tree.nodes.label[tree.nodes.axis < 0]).tolist():
                allowed = tree.action_sets[label]
                words = [register.describe_label(label, a) if allowed[a] else "" for a in columns]
                if any(words):
                    found[label] = (found.get(label), words, settings)
    return effects


def _memory_notes(specs: tuple[GridSpec, GridSpec], pairs: int, remembered: int) -> list[str]:
    notes = [f"Compared at each of the {pairs:,} memories that a run can lead to."] * (pairs > 1)
    if any(register.label_data is not None for spec in specs for register in spec.memory):
        notes.append("Masks are compared with no plan under way, and no risk spent.")
    if remembered:
        notes.append(
            f"In {remembered:,} box{'es' * (remembered > 1)} they allow the same but remember "
            "different plans or budgets, so they may differ later in an episode."
        )
    return notes


def _own_letters(register: Register, atoms: list[str], letters: Ints) -> Ints:
    own = np.zeros_like(letters)
    for bit, atom in enumerate(register.automaton.atoms if isinstance(register, Monitor) else ()):
        own |= (letters >> atoms.index(str(atom)) & 1) << bit
    return own


def _after(register: Register, value: float, actions: Ints, letters: Ints) -> Floats:
    if isinstance(register, Monitor):
        following = register.table[int(value), actions, letters]
        return np.where(following < 0, float(value), following)
    return np.full(
        len(actions), (value + 1) % register.period if isinstance(register, Clock) else value
    )
