"""A shield as a Python function that needs only the standard library."""

import math

from shieldgym.shields.exports.action_ranges import python_ranges
from shieldgym.shields.exports.comments import listing, preamble
from shieldgym.shields.exports.registers import Language, MemoryCode
from shieldgym.shields.exports.tables import (
    FormulaSteps,
    conditions_of,
    coordinates_of,
    tables_of,
    transform_of,
)
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.expression import COMPARISONS

# Python raises where IEEE 754, and so the shield, gives an infinity or a NaN.
_OPERATIONS = {
    **{op: f"{{0}} {op} {{1}}" for op in (*"+-*", *COMPARISONS, "and", "or")},
    "not": "not {0}",
    "neg": "-{0}",
    "abs": "abs({0})",
    "/": "{0} / {1} if {1} else {0} * math.copysign(math.inf, {1})",
    "%": "{0} % {1} if {1} else math.nan",
    "**": "_power({0}, {1})",
    "min": "{0} if math.isnan({0}) or {0} < {1} else {1}",
    "max": "{0} if math.isnan({0}) or {0} > {1} else {1}",
    "sqrt": "math.sqrt({0}) if {0} >= 0 else math.nan",
    "log": "math.log({0}) if {0} > 0 else -math.inf if {0} == 0 else math.nan",
    "exp": "math.inf if {0} > 709.782712893384 else math.exp({0})",
    "atan2": "math.atan2({0}, {1})",
    "tanh": "math.tanh({0})",
    **{f: f"math.{f}({{0}}) if math.isfinite({{0}}) else math.nan" for f in ("sin", "cos", "tan")},
    **{
        f: f"math.copysign(math.{f}({{0}}), {{0}}) if math.isfinite({{0}}) else {{0}}"
        for f in ("floor", "ceil")
    },
}

_POWER = """

def _power(base, exponent):
    if base < 0 and exponent % 1 and math.isfinite(base):
        return math.nan
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.copysign(math.inf, base) if exponent % 2 == 1 else math.inf
"""

_WRAP = """

def _wrap(value, low, high):
    if low <= value < high:
        return value
    turns = (value - low) / (high - low)
    if not math.isfinite(turns):
        return math.nan
    value -= (high - low) * float(math.floor(turns))
    return value if low <= value < high else low
"""

_MODULE = """\
{preamble}

import math

VARIABLES = {variables}
ACTIONS = {actions}

_BOUNDS = ({bounds})
# A row an inner node. A child past the last row is a row of _MASKS, which has a bit an action.
{tables}{functions}

def _row(state{memory}):
{steps}    point = ({point})
    if any(map(math.isnan, (*state, *point{outputs}))):
        return {nothing}
    if not all(low <= value < high for value, (low, high) in zip(point, _BOUNDS)):
        return {outside}
    node = {root}
    while node < len(_AXIS):
        node = _LOW[node] if point[_AXIS[node]] < _THRESHOLD[node] else _HIGH[node]
    return node - len(_AXIS)
{interface}"""

_MASK = '''

def mask(state):
    """For each of ACTIONS, whether it is allowed in a state, which has a number a variable."""
    state = [float(value) for value in state]
    if len(state) != len(VARIABLES):
        raise ValueError("Expected a state of %r, not %d numbers." % (VARIABLES, len(state)))
    bits = _MASKS[_row(state)]
    return tuple(bool(bits >> action & 1) for action in range(len(ACTIONS)))
'''

_WITH_MEMORY = '''

def _state(values):
    state = [float(value) for value in values]
    if len(state) != len(VARIABLES):
        raise ValueError("Expected a state of %r, not %d numbers." % (VARIABLES, len(state)))
    return state


def _memory(values):
    memory, ranges = [float(value) for value in values], ({ranges})
    fit = [low <= x <= high and x % 1 == 0 for x, (low, high) in zip(memory, ranges)]
    if len(memory) != len(ranges) or not all(fit):
        raise ValueError("%r is not a memory of this shield." % (memory,))
    return memory


def start_memory():
    """The memory at the start of an episode."""
    return ({start})


def mask(state, memory=start_memory()):
    """For each of ACTIONS, whether it is allowed in a state, which has a number a variable."""
    state, memory, allowed = _state(state), _memory(memory), []
    row = _row(state, memory)
    for action in range(len(ACTIONS)):
        on = _MASKS[row] >> action & 1
{allow}        allowed.append(bool(on))
    return tuple(allowed)


def next_memory(memory, state, action, successor, reward=0.0, terminated=False):
    """The memory after a step. The action is an index into ACTIONS."""
    memory, state, successor = _memory(memory), _state(state), _state(successor)
    if action not in range(len(ACTIONS)):
        raise ValueError("%r is not an index into ACTIONS." % (action,))
    action, row = int(action), _row(state, memory)
{letter}{advance}    return tuple(map(float, memory))


def after_jump(memory):
    """The memory once the state was set from outside in mid-episode: a plan no longer holds."""
    memory = _memory(memory)
{jump}    return tuple(memory)
'''

_LANGUAGE = Language(
    lambda table: f"_{table.upper()}",
    "({1} if {0} else {2})",
    "({0} and {1})",
    "({0} or {1})",
    "int({0})",
)


def python_module(tree: TreeShield) -> str:
    """The source of a module with ``mask(state)``, ``VARIABLES`` and ``ACTIONS``."""
    spec, tables, axes = tree.spec, tables_of(tree), tree.spec.grid.axes
    program, conditions = transform_of(spec), conditions_of(spec)
    memory = MemoryCode(spec, tables, _LANGUAGE)
    columns = {
        "_AXIS": tables.axis.tolist(),
        "_THRESHOLD": tables.threshold.tolist(),
        "_LOW": tables.low.tolist(),
        "_HIGH": tables.high.tolist(),
        "_MASKS": [sum(on << bit for bit, on in enumerate(row)) for row in tables.masks.tolist()],
        **{_LANGUAGE.table(name): array.tolist() for name, array in memory.arrays.items()},
    }
    bounds = [f"{_number(axis.low)}, {_number(axis.high)}" for axis in axes]
    point = [
        f"_wrap({value}, {ends})" if axis.periodic else value
        for axis, value, ends in zip(axes, coordinates_of(spec, program), bounds, strict=True)
    ]
    interface = _memory_functions(spec, memory, conditions) if spec.memory else _MASK
    # "coding:" in one of the first two lines would choose how Python decodes the file.
    first, *rest = preamble(tree)
    return _MODULE.format(
        preamble="\n".join(f"# {line}".rstrip() for line in [first, "", *rest]),
        variables=ascii(tree.variables),
        actions=ascii(tree.action_names),
        bounds=" ".join(f"({ends})," for ends in bounds),
        tables="".join(f"{name} = (\n{listing(values)})\n" for name, values in columns.items()),
        functions=_POWER * any(step.op == "**" for step in program.steps + conditions.steps)
        + _WRAP * any(axis.periodic for axis in axes),
        steps=_statements(program),
        memory=", memory" if spec.memory else "",
        interface=interface + python_ranges(spec.actions.ranges),
        point=" ".join(f"{value}," for value in point),
        outputs="".join(f", {value}" for value in program.outputs),
        nothing=tables.nothing,
        outside=tables.outside,
        root=tables.root,
    )


def _memory_functions(spec: GridSpec, memory: MemoryCode, conditions: FormulaSteps) -> str:
    bits = [f"{1 << bit} * bool({x})" for bit, x in enumerate(conditions.outputs)]
    inputs = "    taken, reward, ended = float(action), float(reward), float(bool(terminated))\n"
    letter = inputs + _statements(conditions) if bits else ""
    if any(isinstance(register, Monitor) for register in spec.memory):
        letter += f"    letter = {' + '.join(bits) or 0}\n"
    registers = memory.registers
    return _WITH_MEMORY.format(
        ranges=" ".join(f"({r.least}, {r.most})," for r in registers),
        start=" ".join(f"{float(register.start)!r}," for register in spec.memory),
        allow="".join(f"        on = {r.allow}\n" for r in registers if r.allow),
        letter=letter,
        advance="".join(f"    memory[{i}] = {r.advance}\n" for i, r in enumerate(registers)),
        jump="".join(f"    {r.after_jump}\n" for r in registers if r.after_jump),
    )


def _statements(program: FormulaSteps) -> str:
    return "".join(f"    {x} = {_OPERATIONS[op].format(*args)}\n" for x, op, args in program.steps)


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else "-" * (value < 0) + "math.inf"
