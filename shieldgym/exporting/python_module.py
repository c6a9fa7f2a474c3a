"""A shield as a Python function that needs only the standard library."""

import math

from shieldgym.exporting.comments import listing, preamble
from shieldgym.exporting.tables import Program, tables_of
from shieldgym.shields.tree import TreeShield

# Python raises where IEEE 754, and so the shield, gives an infinity or a NaN.
_OPERATIONS = {
    **{op: f"{{0}} {op} {{1}}" for op in "+-*"},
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

_MODULE = '''\
{preamble}

import math

VARIABLES = {variables}
ACTIONS = {actions}

_BOUNDS = ({bounds})
# A row an inner node. A child past the last row is a row of _MASKS, which has a bit an action.
{tables}{functions}

def _row(state):
{steps}    point = ({point})
    if any(map(math.isnan, (*state, *point{outputs}))):
        return {nothing}
    if not all(low <= value < high for value, (low, high) in zip(point, _BOUNDS)):
        return {outside}
    node = {root}
    while node < len(_AXIS):
        node = _LOW[node] if point[_AXIS[node]] < _THRESHOLD[node] else _HIGH[node]
    return node - len(_AXIS)


def mask(state):
    """For each of ACTIONS, whether it is allowed in a state, which has a number a variable."""
    state = [float(value) for value in state]
    if len(state) != len(VARIABLES):
        raise ValueError("Expected a state of %r, not %d numbers." % (VARIABLES, len(state)))
    bits = _MASKS[_row(state)]
    return tuple(bool(bits >> action & 1) for action in range(len(ACTIONS)))
'''


def python_module(tree: TreeShield) -> str:
    """The source of a module with ``mask(state)``, ``VARIABLES`` and ``ACTIONS``."""
    tables, program, axes = tables_of(tree), Program(tree.frame), tree.frame.grid.axes
    columns = {
        "_AXIS": tables.axis.tolist(),
        "_THRESHOLD": tables.threshold.tolist(),
        "_LOW": tables.low.tolist(),
        "_HIGH": tables.high.tolist(),
        "_MASKS": [sum(on << bit for bit, on in enumerate(row)) for row in tables.masks.tolist()],
    }
    bounds = [f"{_number(axis.low)}, {_number(axis.high)}" for axis in axes]
    point = [
        f"_wrap({value}, {ends})" if axis.periodic else value
        for axis, value, ends in zip(axes, program.coordinates, bounds, strict=True)
    ]
    # "coding:" in one of the first two lines would choose how Python decodes the file.
    first, *rest = preamble(tree, program)
    return _MODULE.format(
        preamble="\n".join(f"# {line}".rstrip() for line in [first, "", *rest]),
        variables=ascii(tree.variables),
        actions=ascii(tree.action_names),
        bounds=" ".join(f"({ends})," for ends in bounds),
        tables="".join(f"{name} = (\n{listing(values)})\n" for name, values in columns.items()),
        functions=_POWER * any(step.op == "**" for step in program.steps)
        + _WRAP * any(axis.periodic for axis in axes),
        steps="".join(
            f"    {target} = {_OPERATIONS[op].format(*args)}\n"
            for target, op, args in program.steps
        ),
        point=" ".join(f"{value}," for value in point),
        outputs="".join(f", {value}" for value in program.outputs),
        nothing=tables.nothing,
        outside=tables.outside,
        root=tables.root,
    )


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else "-" * (value < 0) + "math.inf"
