"""A shield as one C99 header: constant tables and a loop, with no heap and no recursion."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shieldgym.arrays import Ints
from shieldgym.shields.exports.action_ranges import c_ranges
from shieldgym.shields.exports.comments import listing, preamble
from shieldgym.shields.exports.registers import Language, MemoryCode
from shieldgym.shields.exports.tables import (
    FormulaSteps,
    Tables,
    conditions_of,
    coordinates_of,
    tables_of,
    transform_of,
)
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.expression import COMPARISONS
from shieldgym.spec.grid import Axis

Arrays = dict[str, NDArray[Any]]

_TYPES = {"float32": "float", "float64": "double"}
_OPERATIONS = {
    **{op: f"{{0}} {op} {{1}}" for op in (*"+-*/", *COMPARISONS)},
    "and": "{0} && {1}",
    "or": "{0} || {1}",
    "not": "!{0}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "**": "pow({0}, {1})",
    "%": "{name}_mod({0}, {1})",
    # fmin and fmax would drop a NaN.
    "min": "isnan({0}) || {0} < {1} ? {0} : {1}",
    "max": "isnan({0}) || {0} > {1} ? {0} : {1}",
}

_MOD = """
/* The remainder with the sign of the divisor. */
static inline double {name}_mod(double a, double b)
{{
    const double rest = fmod(a, b);
    if (rest == 0) return copysign(0.0, b);
    return (rest < 0) != (b < 0) ? rest + b : rest;
}}
"""

_WRAP = """
/* Moves a value of a periodic axis into [low, high). An infinite one becomes NaN. */
static inline double {name}_wrap(double value, double low, double high)
{{
    volatile double period = high - low, offset = value - low, turns = offset / period, shift;
    if (low <= value && value < high) return value;
    if (!isfinite(turns)) return NAN;
    shift = period * floor(turns);
    offset = value - shift;
    return low <= offset && offset < high ? offset : low;
}}
"""

_MASK = """
/* Sets allowed[a] for each action, and returns how many are allowed. */
static inline int {name}_mask(const double *state, bool *allowed)
{{
    const uint8_t *bits = {name}_masks + {name}_row(state) * {row_bytes};
    int count = 0;
    for (int action = 0; action < {macro}_N_ACTIONS; action++) {{
        allowed[action] = (bits[action / 8] >> (action % 8)) & 1;
        count += allowed[action];
    }}
    return count;
}}
"""

_WITH_MEMORY = """
/* Sets memory[{macro}_N_MEMORY] for the start of an episode. Each run needs its own. */
static inline void {name}_start_memory(double *memory)
{{
{start}
}}

/* Whether the numbers are a memory of this shield. */
static inline bool {name}_is_memory(const double *memory)
{{
{checks}
    return true;
}}

/* Sets allowed[a] for each action, and returns how many are allowed. */
static inline int {name}_mask(const double *state, const double *memory, bool *allowed)
{{
    uint32_t row;
    int count = 0;
    for (int action = 0; action < {macro}_N_ACTIONS; action++) allowed[action] = false;
    if (!{name}_is_memory(memory)) return 0;
    row = {name}_row(state, memory);
    for (int action = 0; action < {macro}_N_ACTIONS; action++) {{
        bool on = ({name}_masks[row * {row_bytes} + action / 8] >> (action % 8)) & 1;
{allow}
        count += allowed[action] = on;
    }}
    return count;
}}

/* Updates the memory after a step from state to successor. Call it after every step.
 * It returns false, and changes nothing, if the memory or the action is not one. */
static inline bool {name}_next_memory(
    double *memory, const double *state, int action, const double *successor,
    double reward, bool terminated)
{{
    const double taken = action, ended = terminated;
    uint32_t row, letter = 0;
    if (action < 0 || action >= {macro}_N_ACTIONS || !{name}_is_memory(memory)) return false;
    row = {name}_row(state, memory);
{advance}
    (void)successor, (void)reward, (void)taken, (void)ended, (void)row, (void)letter;
    return true;
}}

/* Call it if the state was set from outside in mid-episode: a plan then no longer holds. */
static inline void {name}_after_jump(double *memory)
{{
{jump}
}}
"""

_HEADER = """\
/*
{preamble}
 *
 * The tables take {size:,} bytes.
 */
#ifndef {macro}_SHIELD_H
#define {macro}_SHIELD_H

#include <float.h>
{math}#include <stdbool.h>
#include <stdint.h>

#if DBL_MANT_DIG != 53
#error "This shield needs a 64-bit double."
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Fast maths would change this shield's answers at thresholds and on NaN."
#endif

#define {macro}_N_VARIABLES {n_variables}
#define {macro}_N_ACTIONS {n_actions}
{n_memory}{tables}{functions}
/* The row of {name}_masks that holds in a state. */
static inline uint32_t {name}_row(const double *state{memory})
{{
{body}
}}
{interface}
#endif
"""


def c_header(tree: TreeShield, name: str) -> tuple[str, int]:
    """The header, all of whose names start with ``name``, and the bytes that its tables take."""
    spec, tables, axes = tree.spec, tables_of(tree), tree.spec.grid.axes
    program, conditions = transform_of(spec), conditions_of(spec)
    spelling = "({0} ? {1} : {2})", "({0} && {1})", "({0} || {1})", "(uint32_t)({0})"
    memory = MemoryCode(spec, tables, Language(lambda table: f"{name}_{table}", *spelling))
    steps = program.steps + conditions.steps
    arrays = _arrays(tables) | {key: _narrow_exactly(x) for key, x in memory.arrays.items()}
    row_bytes = math.ceil(tree.n_actions / 8)
    interface = _MASK.format(name=name, macro=name.upper(), row_bytes=row_bytes)
    if spec.memory:
        letter = _statements(conditions, name)
        letter += [f"if ({x}) letter += {1 << bit};" for bit, x in enumerate(conditions.outputs)]
        interface = _memory_functions(spec, memory, letter, name, row_bytes)
    periodic = any(axis.periodic for axis in axes)
    functions = _MOD * any(step.op == "%" for step in steps) + _WRAP * periodic
    body = [
        *["(void)memory;"] * (bool(spec.memory) and not spec.memory_axes),
        *_coordinates(tree, program, tables, name),
        *(line for index, axis in enumerate(axes) for line in _bounds(index, axis, tables)),
        *_descent(tables, "test" in arrays, name),
    ]
    nearest, size = c_ranges(spec.actions.ranges, name)
    size += sum(array.nbytes for array in arrays.values())
    text = _HEADER.format(
        preamble="\n".join(f" * {line}" for line in preamble(tree)),
        size=size,
        name=name,
        macro=name.upper(),
        math="#include <math.h>\n" if periodic or steps else "",
        n_variables=len(tree.variables),
        n_actions=tree.n_actions,
        tables="".join(_definition(f"{name}_{key}", array) for key, array in arrays.items()),
        functions=functions.format(name=name),
        body="\n".join(f"    {line}" for line in body),
        n_memory=f"#define {name.upper()}_N_MEMORY {len(spec.memory)}\n" if spec.memory else "",
        memory=", const double *memory" if spec.memory else "",
        interface=interface + nearest,
    )
    return text, size


def _arrays(tables: Tables) -> Arrays:
    """The tables in their smallest types. Nodes share their tests where that saves bytes."""
    masks = {"masks": np.packbits(tables.masks, axis=1, bitorder="little").reshape(-1)}
    if not len(tables.axis):
        return masks
    axis, threshold = _narrow(tables.axis), _narrow_exactly(tables.threshold)
    pairs = np.column_stack([tables.axis, tables.threshold])
    _, first, test = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    layouts: list[Arrays] = [
        {"axis": axis, "threshold": threshold},
        {"test": _narrow(test.reshape(-1)), "axis": axis[first], "threshold": threshold[first]},
    ]
    smaller = min(layouts, key=lambda layout: sum(array.nbytes for array in layout.values()))
    return {**smaller, "low": _narrow(tables.low), "high": _narrow(tables.high), **masks}


def _narrow(values: Ints) -> Ints:
    return values.astype(np.min_scalar_type(values.max()))


def _narrow_exactly(values: NDArray[Any]) -> NDArray[Any]:
    wide = (np.float32, np.int32) if values.dtype.kind == "f" else (np.int32,)
    for kind in (np.uint8, np.int8, np.uint16, np.int16, *wide):
        with np.errstate(all="ignore"):
            narrowed = values.astype(kind)
        if (narrowed.astype(np.float64) == values).all():
            return narrowed
    return values


def _definition(name: str, array: NDArray[Any]) -> str:
    kind = _TYPES.get(array.dtype.name, f"{array.dtype.name}_t")
    return f"\nstatic const {kind} {name}[{len(array)}] = {{\n{listing(array.tolist())}}};\n"


def _statements(program: FormulaSteps, name: str) -> list[str]:
    lines = []
    if program.steps:
        lines.append("/* volatile rounds every step, and keeps a*b + c from being fused. */")
    for target, op, args in program.steps:
        template = _OPERATIONS.get(op, f"{op}({', '.join(['{}'] * len(args))})")
        lines.append(f"volatile double {target} = {template.format(*args, name=name)};")
    return lines


def _coordinates(tree: TreeShield, program: FormulaSteps, tables: Tables, name: str) -> list[str]:
    lines, coordinates = _statements(program, name), coordinates_of(tree.spec, program)
    point = [
        f"{name}_wrap({value}, {float(axis.low)!r}, {float(axis.high)!r})"
        if axis.periodic
        else value
        for axis, value in zip(tree.spec.grid.axes, coordinates, strict=True)
    ]
    lines.append(f"const double point[{len(point)}] = {{{', '.join(point)}}};")
    computed = {step.target for step in program.steps}.intersection(program.outputs)
    lines += [f"if (isnan({value})) return {tables.nothing};" for value in sorted(computed)]
    for array, count in (("state", len(tree.variables)), ("point", len(point))):
        lines.append(f"for (int i = 0; i < {count}; i++)")
        lines.append(f"    if ({array}[i] != {array}[i]) return {tables.nothing};")
    return lines


def _bounds(index: int, axis: Axis, tables: Tables) -> list[str]:
    value = f"point[{index}]"
    tests = [f"{value} < {float(axis.low)!r}"] if math.isfinite(axis.low) else []
    finite = math.isfinite(axis.high)
    tests.append(f"{value} >= {float(axis.high)!r}" if finite else f"{value} > DBL_MAX")
    return [] if axis.periodic else [f"if ({' || '.join(tests)}) return {tables.outside};"]


def _descent(tables: Tables, shared: bool, name: str) -> list[str]:
    count = len(tables.axis)
    if not count:
        return [f"return {tables.root};"]
    return [
        "uint32_t node = 0;",
        f"while (node < {count}) {{",
        f"    const uint32_t test = {f'{name}_test[node]' if shared else 'node'};",
        f"    const bool below = point[{name}_axis[test]] < {name}_threshold[test];",
        f"    node = below ? {name}_low[node] : {name}_high[node];",
        "}",
        f"return node - {count};",
    ]


def _memory_functions(
    spec: GridSpec, code: MemoryCode, letter: list[str], name: str, row_bytes: int
) -> str:
    """The interface of a shield with memory. ``letter`` is the code that sets that variable."""
    registers = list(enumerate(code.registers))
    checks = [
        f"if ({test}) return false;"
        for i, r in registers
        for test in (
            f"!(memory[{i}] >= {r.least} && memory[{i}] <= {r.most})",
            f"memory[{i}] != (double)(int64_t)memory[{i}]",
        )
    ]
    parts = {
        "start": [f"memory[{i}] = {float(r.start)!r};" for i, r in enumerate(spec.memory)],
        "checks": checks,
        "allow": [f"    on = {r.allow};" for r in code.registers if r.allow],
        "advance": [*letter, *(f"memory[{i}] = {r.advance};" for i, r in registers)],
        "jump": [f"{r.after_jump};" for r in code.registers if r.after_jump] or ["(void)memory;"],
    }
    bodies = {key: "\n".join(f"    {line}" for line in lines) for key, lines in parts.items()}
    return _WITH_MEMORY.format(name=name, macro=name.upper(), row_bytes=row_bytes, **bodies)
