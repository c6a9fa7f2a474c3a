"""A tree as the tables that exported code walks, and its transform as single steps."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.language.expression import Expression
from shieldgym.shields.frame import Frame
from shieldgym.shields.tree import TreeShield

_LIBRARY_DEPENDENT = frozenset({"**", "atan2", "cos", "exp", "log", "sin", "tan", "tanh"})


class Tables(NamedTuple):
    """A row an inner node, the root first. Leaves take no room: a child that is past the last
    row is ``len(axis)`` plus a row of ``masks``."""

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


def tables_of(tree: TreeShield) -> Tables:
    """Lay a tree out, with only the action sets that it uses."""
    nodes = tree.nodes
    inner = nodes.axis >= 0
    used, row = np.unique(np.append(nodes.label[~inner], [-2, -1]), return_inverse=True)
    masks, distinct = np.unique(tree.masks[used], axis=0, return_inverse=True)
    row = distinct.reshape(-1)[row]
    code = np.cumsum(inner) - 1
    code[~inner] = inner.sum() + row[:-2]
    children = code[nodes.low[inner]], code[nodes.high[inner]]
    tests = nodes.axis[inner], nodes.threshold[inner]
    return Tables(*tests, *children, masks, int(row[-2]), int(row[-1]), int(code[0]))


class Step(NamedTuple):
    """``target = op(args)``. An argument is a number, ``state[i]`` or an earlier target."""

    target: str
    op: str
    args: tuple[str, ...]


class Program:
    """A frame's transform, one rounding a step, so that no language can regroup it."""

    def __init__(self, frame: Frame) -> None:
        self.steps: list[Step] = []
        self._entries = {name: f"state[{index}]" for index, name in enumerate(frame.names)}
        formulas = frame.transform.forward.values() if frame.transform else ()
        self.outputs = [self._value(formula) for formula in formulas]
        values = [*self._entries.values(), *self.outputs]
        self.coordinates = [values[column] for column in frame.columns]
        """The value on each of the grid's axes."""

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
