"""Exported code for a shield whose actions are ranges: the nearest action that a mask allows."""

import numpy as np

from shieldgym.shields.exports.comments import listing
from shieldgym.spec.action_ranges import ActionRanges

_C = """
#include <math.h>

#define {macro}_ACTION_SIZE {size}

/* Action a of a mask is every {kind} from row a of the lows to row a of the highs. */
static const {kind} {name}_action_lows[{count}] = {{
{lows}}};

static const {kind} {name}_action_highs[{count}] = {{
{highs}}};

/* Sets action[{macro}_ACTION_SIZE] to the allowed action that is nearest to the wanted one, and
 * returns its place in the mask. It returns -1 for a NaN, or if nothing is allowed. */
static inline int {name}_nearest(const bool *allowed, const {kind} *wanted, {kind} *action)
{{
    static const {kind} least[] = {{{least}}}, most[] = {{{most}}};
    double shortest = 0;
    int found = -1;
    for (int column = 0; column < {macro}_N_ACTIONS; column++) {{
        {kind} point[{size}];
        double distance = 0;
        for (int i = 0; i < {size}; i++) {{
            const {kind} low = {name}_action_lows[column * {size} + i];
            const {kind} high = {name}_action_highs[column * {size} + i];
            {kind} x = wanted[i] < least[i] ? least[i] : wanted[i];
            if (x > most[i]) x = most[i];
            if (isnan(x)) return -1;
            point[i] = x < low ? low : x > high ? high : x;
            distance = hypot(distance, (double)point[i] - (double)x);
        }}
        if (allowed[column] && (found < 0 || distance < shortest)) {{
            found = column;
            shortest = distance;
            for (int i = 0; i < {size}; i++) action[i] = point[i];
        }}
    }}
    return found;
}}
"""

_PYTHON = '''

# Each of ACTIONS is every {dtype} from its row of the lows to its row of the highs.
ACTION_LOWS = (
{lows})
ACTION_HIGHS = (
{highs})


def _clipped(point, lows, highs):
    return tuple(min(max(x, low), high) for x, low, high in zip(point, lows, highs))


def nearest(allowed, wanted):
    """The allowed action that is nearest to the wanted one: its index into ACTIONS, and itself."""
    import array

    wanted = [float(value) for value in wanted]
    if len(wanted) != {size} or any(map(math.isnan, wanted)):
        raise ValueError("%r is not an action of {size} numbers." % (wanted,))
    if not any(allowed):
        raise ValueError("The mask allows nothing.")
    wanted = array.array("{code}", _clipped(wanted, {least}, {most}))
    points = [_clipped(wanted, *ends) for ends in zip(ACTION_LOWS, ACTION_HIGHS)]
    indices = [index for index in range(len(ACTIONS)) if allowed[index]]
    index = min(indices, key=lambda index: math.dist(points[index], wanted))
    return index, points[index]
'''


def c_ranges(ranges: ActionRanges | None, name: str) -> tuple[str, int]:
    """The code, if the actions are ranges, and the bytes that its tables take."""
    if ranges is None:
        return "", 0
    lows, highs = (table.ravel().tolist() for table in ranges.ends)
    least, most = (", ".join(map(repr, row.tolist())) for row in ranges.bounds)
    text = _C.format(
        name=name,
        macro=name.upper(),
        kind="float" if ranges.dtype == "float32" else "double",
        size=ranges.size,
        count=len(lows),
        lows=listing(lows),
        highs=listing(highs),
        least=least,
        most=most,
    )
    return text, 2 * (len(lows) + ranges.size) * np.dtype(ranges.dtype).itemsize


def python_ranges(ranges: ActionRanges | None) -> str:
    """The code, if the actions are ranges."""
    if ranges is None:
        return ""
    least, most = (row.tolist() for row in ranges.bounds)
    return _PYTHON.format(
        dtype=ranges.dtype,
        code=np.dtype(ranges.dtype).char,
        size=ranges.size,
        lows=listing(ranges.lows),
        highs=listing(ranges.highs),
        least=least,
        most=most,
    )
