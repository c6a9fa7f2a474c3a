"""Conditions as small programs, which a kernel can evaluate without being compiled for them."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.runtime.jit import kernel
from shieldgym.spec.expression import Expression

_OPERATIONS = ("+", "-", "*", "/", "<", "<=", "==", "!=", "and", "or", "abs")
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _BELOW, _AT_MOST, _EQUAL, _UNEQUAL, _AND, _OR, _ABS = range(11)
_NUMBER = 11


class ConditionCode(NamedTuple):
    """Row i is an operation and its two operands, and gives value ``k + i``.

    The first k values are the state's variables. The last is the result: 1 for true, 0 for false.
    """

    steps: Ints
    numbers: Floats


def to_program(condition: Expression, names: tuple[str, ...]) -> ConditionCode | None:
    """The condition's program, or None if it needs an operation that programs lack."""
    steps: list[tuple[int, int, int]] = []
    numbers: list[float] = []

    def emit(code: int, left: int = 0, right: int = 0, number: float = 0.0) -> int:
        steps.append((code, left, right))
        numbers.append(number)
        return len(names) + len(steps) - 1

    def value(node: Expression) -> int:
        if node.op == "name":
            return names.index(node.name)
        if not node.args:
            return emit(_NUMBER, number=node.value)
        args = [value(arg) for arg in node.args]
        if node.op in (">", ">="):
            return emit(_BELOW if node.op == ">" else _AT_MOST, args[1], args[0])
        if node.op == "not":
            return emit(_EQUAL, args[0], emit(_NUMBER))
        if node.op == "neg":
            return emit(_MULTIPLY, args[0], emit(_NUMBER, number=-1.0))
        if node.op == "**" and node.args[1].value == 2:
            return emit(_MULTIPLY, args[0], args[0])
        return emit(_OPERATIONS.index(node.op), args[0], args[-1])

    try:
        value(condition)
    except ValueError:
        return None
    return ConditionCode(np.array(steps, np.int64), np.array(numbers))


@kernel
def holds(program: ConditionCode, states: Floats) -> Bools:
    """Run a program on ``(k, N)`` states."""
    (steps, numbers), (size, count) = program, states.shape
    values = np.empty((len(steps), count))
    for step in range(len(steps)):
        code, left, right = steps[step, 0], steps[step, 1], steps[step, 2]
        a = states[left] if left < size else values[left - size]
        b = states[right] if right < size else values[right - size]
        out, number = values[step], numbers[step]
        # One loop a kind, with no branch inside, so that each is vectorised.
        if code == _NUMBER:
            for i in range(count):
                out[i] = number
        elif code <= _MULTIPLY:
            for i in range(count):
                term = b[i] if code == _ADD else -b[i]
                out[i] = a[i] * b[i] if code == _MULTIPLY else a[i] + term
        elif code == _DIVIDE:
            for i in range(count):
                out[i] = a[i] / b[i]
        elif code <= _UNEQUAL:
            if_below, if_equal = code != _EQUAL, code in (_AT_MOST, _EQUAL)
            for i in range(count):
                otherwise = if_below if a[i] < b[i] else code == _UNEQUAL
                out[i] = 1.0 if (if_equal if a[i] == b[i] else otherwise) else 0.0
        else:
            for i in range(count):
                joined = a[i] * b[i] if code == _AND else max(a[i], b[i])
                out[i] = abs(a[i]) if code == _ABS else joined
    result, last = np.empty(count, np.bool_), values[len(steps) - 1]
    for i in range(count):
        result[i] = last[i] != 0
    return result
