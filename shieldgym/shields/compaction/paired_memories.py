"""The memories that two shields can hold after one and the same run, for `diff`."""

from typing import Any

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.budget import Clock
from shieldgym.shields.fixed_memory import memory_in_words
from shieldgym.shields.memory import Register
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield

_MAX_STEPS = 2**26
_STEPS_A_PAIR = 2**9


def paired_memories(
    first: PartitionShield, second: PartitionShield, order: list[int]
) -> list[tuple[Floats, Floats]]:
    """Each pair that monitors and clocks can reach. Every other register stays at its start.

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
        if len(reached) * max(steps, _STEPS_A_PAIR) > _MAX_STEPS:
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


def effects_of(trees: list[TreeShield], order: list[int]) -> list[dict[int, Any]]:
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


def value_of(spec: GridSpec, name: str, memory: Floats) -> float:
    return float(memory[[register.name for register in spec.memory].index(name)])


def in_words(trees: list[TreeShield], memories: tuple[Floats, Floats]) -> str:
    words = map(memory_in_words, trees, memories)
    return " | ".join(dict.fromkeys(filter(None, words)))


def memory_notes(specs: tuple[GridSpec, GridSpec], pairs: int, remembered: int) -> list[str]:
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
