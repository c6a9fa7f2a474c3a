"""Lays a tree out as the tables that exported code reads, and its formulas as single steps."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.monitor import Monitor, before
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.expression import ACTION, Expression

_LIBRARY_DEPENDENT = frozenset({"**", "atan2", "cos", "exp", "log", "sin", "tan", "tanh"})


class Tables(NamedTuple):
    """The tree, with a row for each inner node and the root first.

    Leaves have no row. A child of ``len(axis) + i`` stands for row i of ``masks``.
    """

    axis: Ints
    threshold: Floats
    low: Ints
    high: Ints
    masks: Bools
    outside: int
    """The row of ``masks`` that holds outside the bounds."""
    nothing: int
    """The row of ``masks`` for a state with a NaN."""
    root: int
    labels: Ints
    """A label of the tree for each row of ``masks``."""


def tables_of(tree: TreeShield) -> Tables:
    """Lay a tree out, with only the labels that it uses."""
    nodes = tree.nodes
    inner = nodes.axis >= 0
    used, row = np.unique(np.append(nodes.label[~inner], [-2, -1]), return_inverse=True)
    if not tree.spec.memory:  # With memory, labels with equal masks can differ.
        _, first, same = np.unique(tree.masks[used], True, True, axis=0)
        used, row = used[first], same.reshape(-1)[row]
    code = np.cumsum(inner) - 1
    code[~inner] = inner.sum() + row[:-2]
    children = code[nodes.low[inner]], code[nodes.high[inner]]
    tests = nodes.axis[inner], nodes.threshold[inner]
    codes = int(row[-2]), int(row[-1]), int(code[0])
    return Tables(*tests, *children, tree.masks[used], *codes, used)


class Step(NamedTuple):
    """``target = op(args)``. An argument is a number, an input or an earlier target."""

    target: str
    op: str
    args: tuple[str, ...]


class FormulaSteps:
    """Formulas split into single operations, so that no compiler can regroup their rounding.

    ``entries`` has the code that reads each variable.
    """

    def __init__(self, formulas: Iterable[Expression], entries: Mapping[str, str]) -> None:
        self.steps: list[Step] = []
        self._entries = entries
        self.outputs = [self._value(formula) for formula in formulas]

    @property
    def inexact(self) -> list[str]:
        """The functions whose last bit depends on the platform's maths library."""
        used = {step.op for step in self.steps} & _LIBRARY_DEPENDENT
        return sorted("pow" if op == "**" else op for op in used)

    def _value(self, expression: Expression) -> str:
        if expression.op == "name":
            return self._entries[expression.name]
        if not expression.args:
            text = repr(float(expression.value))
            return f"({text})" if text.startswith("-") else text
        args = [self._value(arg) for arg in expression.args]
        exponent = expression.args[-1].value
        if expression.op == "**" and exponent >= 1 and exponent % 1 == 0:
            product = args[0]
            for _ in range(int(exponent) - 1):
                product = self._step("*", product, args[0])
            return product
        return self._step(expression.op, *args)

    def _step(self, op: str, *args: str) -> str:
        self.steps.append(Step(f"t{len(self.steps)}", op, args))
        return self.steps[-1].target


def entries_of(array: str, names: Iterable[str]) -> dict[str, str]:
    return {name: f"{array}[{index}]" for index, name in enumerate(names)}


def transform_of(spec: GridSpec) -> FormulaSteps:
    formulas = spec.transform.forward.values() if spec.transform else ()
    return FormulaSteps(formulas, entries_of("state", spec.names))


def coordinates_of(spec: GridSpec, transform: FormulaSteps) -> list[str]:
    """The code for the value on each of the grid's axes."""
    values = entries_of("state", spec.names)
    values.update(zip(spec.coordinate_names[len(values) :], transform.outputs, strict=False))
    values |= entries_of("memory", (register.name for register in spec.memory))
    return [values[name] for name in spec.grid.names]


def conditions_of(spec: GridSpec) -> FormulaSteps:
    """The conditions that make up the letter of the shield's monitor, if it has one."""
    monitors = [register for register in spec.memory if isinstance(register, Monitor)]
    if any("info" in monitor.reads for monitor in monitors):
        raise ShieldGymError(
            "Cannot export a shield whose memory reads a step's info, which the code is not given. "
            "State the rule on the state's variables, the reward and `terminated`."
        )
    entries = entries_of("successor", spec.names) | entries_of("state", map(before, spec.names))
    entries |= {ACTION: "taken", "reward": "reward", "terminated": "ended"}
    return FormulaSteps([c for monitor in monitors for c in monitor.conditions], entries)
