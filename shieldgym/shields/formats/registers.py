"""Reads and checks the registers of a shield's memory, from our own file."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError, quoted, require_choice, require_count
from shieldgym.shields.budget import Budget, Clock
from shieldgym.shields.formats.fields import field, items, typed
from shieldgym.shields.memory import Register
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.plans import Plans
from shieldgym.spec.actions import Actions
from shieldgym.spec.expression import ACTION
from shieldgym.spec.grid import Grid
from shieldgym.spec.rules.automaton import MAX_STATES, Automaton
from shieldgym.spec.rules.counters import MAX_ATOMS
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.variables import Variable


class Owner(NamedTuple):
    """The parts of a shield that its registers are checked against."""

    variables: tuple[Variable, ...]
    actions: Actions
    action_sets: Bools


def read_register(record: object, owner: Owner) -> Register:
    kind = require_choice("kind of memory", field(record, "kind", str), _READERS)
    return _READERS[kind](record, owner)


def check_registers(memory: tuple[Register, ...], grid: Grid) -> None:
    if len({register.kind for register in memory}) < len(memory):
        raise ShieldGymError("The memory has two registers of one kind.")
    axes = {axis.name: axis for axis in grid.axes}
    for register in memory:
        if not isinstance(register, Monitor | Clock):
            if register.name in axes:
                raise ShieldGymError(f"The grid cannot have an axis {register.name}.")
        elif axes.get(register.name) != register.axis:
            raise ShieldGymError(
                f"The grid must have an axis {register.axis}, for the {register.kind}'s states."
            )


def _table(record: object, key: str, kind: type, shape: tuple[int, ...]) -> Any:
    rows: list[list[Any]] = [
        [typed(x, kind, f"An entry of {key!r}") for x in row] for row in items(record, key, list)
    ]
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows):
        raise ShieldGymError(f"The memory's {key!r} must have {shape[0]} rows of {shape[1]}.")
    return np.array(rows, kind).reshape(shape)


def _check_range(key: str, values: Ints, least: Any, end: Any) -> None:
    if ((values < least) | (values >= end)).any():
        raise ShieldGymError(f"The memory's {key!r} has a bad index, which refers to nothing.")


def _plans(record: object, owner: Owner) -> Register:
    _, actions, action_sets = owner
    firsts, rests = (np.array(items(record, key, int), np.int64) for key in ("actions", "rests"))
    if len(firsts) != len(rests) or firsts[:1].tolist() != [-1] or rests[0]:
        raise ShieldGymError("The plans must each have an action and a rest, the empty plan first.")
    follow_ups = _table(record, "follow_ups", int, action_sets.shape)
    _check_range("actions", firsts[1:], 0, len(actions))
    _check_range("rests", rests[1:], 0, np.arange(1, len(rests)))
    _check_range("follow_ups", follow_ups, action_sets - 1, action_sets * len(rests))
    return Plans(firsts, rests, follow_ups, actions.names)


def _monitor(record: object, owner: Owner) -> Register:
    variables, actions, _ = owner
    texts, parts, words = (items(record, key, str) for key in ("atoms", "parts", "words"))
    if len(texts) > MAX_ATOMS or not 1 <= len(words) <= MAX_STATES:
        raise ShieldGymError(
            f"A monitor has 1 to {MAX_STATES:,} states, and up to {MAX_ATOMS} atoms."
        )
    atoms = tuple(parse_rule(text, variables, actions.names) for text in texts)
    for atom in atoms:
        if atom.is_temporal and (atom.op != "changed" or ACTION in atom.names):
            raise ShieldGymError(f"The monitor's atom {quoted(str(atom))} is not about one step.")
    table = _table(record, "table", int, (len(words), len(actions) << len(atoms)))
    _check_range("table", table, -len(parts), len(words))
    table = table.reshape(len(words), len(actions), -1).astype(np.int32)
    automaton = Automaton(atoms, table, tuple(parts), tuple(words))
    return Monitor(automaton, [variable.name for variable in variables])


def _budget(record: object, owner: Owner) -> Register:
    most, unit = field(record, "most", int), field(record, "unit", float)
    openings = np.array(items(record, "openings", int), np.int64)
    prices = _table(record, "prices", int, owner.action_sets.shape)
    gains = _table(record, "gains", float, owner.action_sets.shape)
    if not (0 <= most < 2**31 and 0 <= unit <= 1 and ((gains >= 0) & (gains < 2**31)).all()):
        raise ShieldGymError("The budget's 'most', 'unit' or 'gains' are out of range.")
    if len(openings) != len(owner.action_sets) or ((openings < 0) | (openings > most)).any():
        raise ShieldGymError(f"The budget needs an opening from 0 to {most} for each action set.")
    if ((prices <= -(2**31)) | (prices >= 2**31)).any():
        raise ShieldGymError("The budget's 'prices' are out of range.")
    return Budget(openings, prices, gains, most, unit)


def _clock(record: object, owner: Owner) -> Register:
    return Clock(require_count("The clock's period", field(record, "period", int)))


_READERS: dict[str, Callable[[object, Owner], Register]] = {
    "plans": _plans,
    "monitor": _monitor,
    "budget": _budget,
    "clock": _clock,
}
