"""Compiles a rule over time to its smallest deterministic automaton, the rule's *monitor*.

Each combination of the operators' counters that a run can reach is a state. Moore's algorithm then
merges the states that no sequence of steps can tell apart.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.spec.expression import Expression, all_of
from shieldgym.spec.rules.counters import Counters

MAX_STATES = 1024
MAX_ENTRIES = 2**22
"""The most entries in a table, which has states times actions times letters."""
_MAX_EXPLORED = 64 * MAX_STATES
_MAX_VALUES = 2**25
"""The most values of counters to compute while exploring."""


class Automaton(NamedTuple):
    """A step's *letter* has bit i set if ``atoms[i]`` holds. State 0 is the start."""

    atoms: tuple[Expression, ...]
    """The conditions on one step. ``changed(x)`` stands for x differing across the step."""
    table: Ints
    """``[state, action, letter]`` is the next state, or ``-1 - i`` if that breaks ``parts[i]``."""
    parts: tuple[str, ...]
    words: tuple[str, ...]
    """What each state remembers."""


def split_rule(rule: Expression) -> tuple[Expression, Expression | None]:
    """Split a rule into what can be judged from one step alone, and what needs a monitor."""
    if not rule.needs_monitor:
        return rule, None
    parts = rule.conjuncts()
    return (
        all_of([part for part in parts if not part.needs_monitor]),
        all_of([part for part in parts if part.needs_monitor]),
    )


def compile_rule(rule: Expression, action_names: Sequence[str]) -> Automaton:
    """The monitor of a rule, which is judged after each step."""
    parts = rule.conjuncts()
    counters = Counters(parts, action_names)
    reached, table = _explore(rule, counters)
    classes = _merge(table)
    count, columns = int(classes.max()) + 1, len(action_names) << len(counters.atoms)
    if count > MAX_STATES or count * columns > MAX_ENTRIES:
        raise _too_many(rule, len(reached), columns)
    members = [np.flatnonzero(classes == state) for state in range(count)]
    names = {str(part): index for index, part in enumerate(dict.fromkeys(map(str, parts)))}
    rows = [_merged_row(table[own], classes, parts, names) for own in members]
    table = np.array(rows, np.int32).reshape(count, len(action_names), -1)
    return Automaton(
        counters.atoms,
        np.ascontiguousarray(table[:, :, counters.nearest]),
        tuple(names),
        _words(counters, [reached[own] for own in members]),
    )


def _explore(rule: Expression, counters: Counters) -> tuple[Ints, Ints]:
    """The counters that a run can reach without breaking the rule, and the table between them."""
    size = max(len(counters.operations), 1)
    most = min(_MAX_EXPLORED, min(MAX_ENTRIES, _MAX_VALUES // size) // counters.width)
    reached = [bytes(2 * size)]
    rows: list[Ints] = []
    numbers, done = {reached[0]: 0}, 0
    while done < len(reached):
        if len(reached) > most or len(rows) > 2 * MAX_STATES:
            raise _too_many(rule, counters.most_states, MAX_ENTRIES // max(most, 1))
        states = np.frombuffer(b"".join(reached[done:]), np.int16).reshape(-1, size)
        done = len(reached)
        following, broken = counters.step(states)
        keys = following[broken < 0].view(f"V{2 * size}").ravel().tolist()
        reached += [key for key in dict.fromkeys(keys) if key not in numbers]
        numbers.update((key, number) for number, key in enumerate(reached[done:], done))
        row = -1 - broken
        row[broken < 0] = [numbers[key] for key in keys]
        rows.append(row)
    return np.frombuffer(b"".join(reached), np.int16).reshape(-1, size), np.concatenate(rows)


def _merge(table: Ints) -> Ints:
    """A class for each state, numbered in the order in which they first occur.

    It stops early once there are too many.
    """
    columns = np.array(list({c.tobytes(): c for c in np.maximum(table, -1).T}.values())).T
    classes: Ints = np.zeros(len(table), np.int32)
    while True:
        futures = np.ascontiguousarray(np.append(classes, -1)[columns], np.int32)
        seen: dict[bytes, int] = {}
        rows = futures.view(f"V{futures[0].nbytes}").ravel().tolist()
        finer = np.array([seen.setdefault(row, len(seen)) for row in rows], np.int32)
        if len(seen) == classes.max() + 1 or len(seen) > MAX_STATES:
            return finer
        classes = finer


def _merged_row(rows: Ints, classes: Ints, parts: list[Expression], names: dict[str, int]) -> Ints:
    """The one row of states that merge. If they break different parts, it names all of those."""
    row: Ints = classes[np.maximum(rows[0], 0)]
    numbers: dict[frozenset[int], int] = {}
    for column in np.flatnonzero(rows[0] < 0):
        blamed = frozenset((-1 - rows[:, column]).tolist())
        if blamed not in numbers:
            text = str(all_of([parts[index] for index in sorted(blamed)]))
            numbers[blamed] = names.setdefault(text, len(names))
        row[column] = -1 - numbers[blamed]
    return row


def _words(counters: Counters, members: list[Ints]) -> tuple[str, ...]:
    """Describe each state by what its members share, or by its first if that is ambiguous."""

    def facts(mixes: Ints) -> str:
        shared = np.flatnonzero((mixes == mixes[0]).all(axis=0) & (mixes[0] > 0))
        texts = (counters.operations[i].describe(int(mixes[0, i])) for i in shared.tolist())
        return "; ".join(dict.fromkeys(texts))

    words = list(map(facts, members))
    uses = Counter(words)
    clear = [
        text if uses[text] == 1 or len(mixes) == 1 else f"as when {facts(mixes[:1])}"
        for text, mixes in zip(words[1:], members[1:], strict=True)
    ]
    return ("nothing to remember", *clear)


def _too_many(rule: Expression, count: int, columns: int) -> ShieldGymError:
    limit = min(MAX_STATES, MAX_ENTRIES // columns)
    reason = " for so many actions and conditions" * (limit < MAX_STATES)
    amount = f"up to {count:,}" if count < 10**15 else f"up to 10**{math.ceil(math.log10(count))}"
    return ShieldGymError(
        f"The rule {quoted(str(rule))} needs {amount} monitor states, and the limit is "
        f"{limit:,}{reason}. Use shorter windows, or fewer of them."
    )
