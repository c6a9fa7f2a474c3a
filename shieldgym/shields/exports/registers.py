"""A shield's memory as tables, and as expressions that are written once for C and for Python.

An expression may read ``memory``, ``action``, the state's ``row`` of the tables, and the step's
``letter``. Each mirrors a method of its register, operation for operation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shieldgym.errors import ShieldGymError
from shieldgym.shields.budget import UNOPENED, Budget, Clock
from shieldgym.shields.exports.tables import Tables
from shieldgym.shields.memory import Register
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.plans import NO_PLAN, Plans
from shieldgym.shields.spec import GridSpec


class Language(NamedTuple):
    """Templates for what two languages spell differently."""

    table: Callable[[str], str]
    choose: str
    """If {0}, then {1}, and otherwise {2}."""
    both: str
    either: str
    whole: str
    """Converts a number that is not negative to an index, rounding it down."""


class RegisterCode(NamedTuple):
    least: int
    most: int
    """The register's values are the whole numbers from ``least`` to ``most``."""
    allow: str | None
    """An expression for whether ``action`` is allowed. ``on`` says whether it is so far."""
    advance: str
    after_jump: str | None = None
    """The statement to run after the state was set from outside, if there is one."""


class MemoryCode:
    """The code of each of a spec's registers, and the tables that it reads."""

    def __init__(self, spec: GridSpec, tables: Tables, language: Language) -> None:
        self._tables, self._language = tables, language
        self._n_actions = len(spec.actions)
        self._taken = f"row * {self._n_actions} + action"
        self.arrays: dict[str, NDArray[Any]] = {}
        self.registers = [self._code(r, f"memory[{i}]") for i, r in enumerate(spec.memory)]

    def _code(self, register: Register, value: str) -> RegisterCode:
        match register:
            case Plans():
                return self._plans(register, value)
            case Monitor():
                return self._monitor(register, self._language.whole.format(value))
            case Budget():
                return self._budget(register, value)
            case Clock(period=period):
                following = self._choose(f"{value} == {period - 1}", "0", f"{value} + 1")
                return RegisterCode(0, period - 1, None, following)
        raise ShieldGymError(f"Exported code cannot hold {register.summary()}.")

    def _plans(self, plans: Plans, value: str) -> RegisterCode:
        held = self._language.whole.format(value)
        follow_up = self._entry("follow_up", self._by_row(plans.follow_ups, -1), self._taken)
        planned = self._entry("plan_action", plans.actions, held) + " == action"
        going_on = self._choose(planned, self._entry("plan_rest", plans.rests, held), f"{NO_PLAN}")
        usable = self._language.both.format(f"row != {self._tables.nothing}", planned)
        return RegisterCode(
            0,
            len(plans.actions) - 1,
            self._language.either.format("on", usable),
            self._choose(f"{follow_up} < 0", going_on, follow_up),
            f"{value} = {float(NO_PLAN)}",
        )

    def _monitor(self, monitor: Monitor, held: str) -> RegisterCode:
        table, move = monitor.table, f"{held} * {self._n_actions} + action"
        possible = self._entry("possible", np.asarray((table >= 0).any(axis=2), np.uint8), move)
        following = np.where(table < 0, np.arange(len(table))[:, None, None], table)
        return RegisterCode(
            0,
            len(table) - 1,
            self._language.both.format("on", possible),
            self._entry("monitor", following, f"({move}) * {table.shape[2]} + letter"),
        )

    def _budget(self, budget: Budget, value: str) -> RegisterCode:
        tables, language = self._tables, self._language
        opening = self._entry("opening", self._by_row(budget.openings, 0), "row")
        price = self._entry("price", self._by_row(budget.prices, 0), self._taken)
        gain = self._entry("gain", self._by_row(budget.gains, 0), self._taken)
        held = self._choose(f"{value} == {UNOPENED}", opening, value)
        beyond = language.either.format(f"row == {tables.outside}", f"row == {tables.nothing}")
        left = f"({held} - {price}) * {gain}"
        capped = self._choose(
            f"{left} < {budget.most}", language.whole.format(left), f"{budget.most}"
        )
        return RegisterCode(
            UNOPENED,
            budget.most,
            language.both.format("on", language.either.format(beyond, f"{price} <= {held}")),
            self._choose(beyond, value, self._choose(f"{left} < 0", "0", capped)),
        )

    def _by_row(self, by_label: NDArray[Any], beyond: int) -> NDArray[Any]:
        """A register's data for each row. The rows for NaN and for the outside get ``beyond``."""
        rows: NDArray[Any] = by_label[np.maximum(self._tables.labels, 0)]
        rows[self._tables.labels < 0] = beyond
        return rows

    def _entry(self, name: str, array: NDArray[Any], index: str) -> str:
        self.arrays[name] = array.reshape(-1)
        return f"{self._language.table(name)}[{index}]"

    def _choose(self, condition: str, then: str, otherwise: str) -> str:
        return self._language.choose.format(condition, then, otherwise)
