"""What must hold of each parser on any input. Property tests and the fuzzer both call these."""

import contextlib
import json
import warnings

import numpy as np

from shieldgym import ShieldGymError, Transform, Variable, synthesize
from shieldgym.shields.formats import native
from shieldgym.shields.formats.load import from_bytes
from shieldgym.shields.formats.registers import Owner, read_register
from shieldgym.shields.memory import Step
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.summary import summary_rows
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid_text import parse_grid
from shieldgym.spec.parser import parse_condition
from shieldgym.spec.rules.automaton import compile_rule
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.state_text import parse_values
from tests.toys import Table

VARIABLES = (
    Variable.real("v", -1, 1),
    Variable.real("p", 0, 1),
    Variable.integer("n", 0, 7),
    Variable("u"),
    Variable.location("location", ["InAir", "Stop"]),
)
ACTIONS = ("hit", "wait", "go on")
VALUES = {
    v.name: np.random.default_rng(i).integers(0, 3, 16) / (1 if v.discrete else 1.7)
    for i, v in enumerate(VARIABLES)
}


def grid(text):
    """It is refused, or it prints as text that gives the same grid."""
    try:
        parsed = parse_grid(text, VARIABLES)
    except ShieldGymError:
        return
    assert parse_grid(str(parsed), VARIABLES) == parsed
    assert all((np.diff(axis.edges) > 0).all() for axis in parsed.axes if axis.cells < 10**4)


def expression(text):
    """It is refused, or it prints as text with the same value."""
    with contextlib.suppress(ShieldGymError):
        parse_values(text, VARIABLES)
    with contextlib.suppress(ShieldGymError):
        Transform(text, "p = v").bind(VARIABLES)
    try:
        parsed = parse_condition(text, VARIABLES)
    except ShieldGymError:
        return
    assert np.array_equal(parse_condition(str(parsed), VARIABLES)(VALUES), parsed(VALUES))


def rule(text):
    """It is refused, or it prints as text with the same monitor; and a condition stays itself."""
    try:
        condition = parse_condition(text, VARIABLES)
    except ShieldGymError:
        pass
    else:
        assert parse_rule(text, VARIABLES, ACTIONS) == condition
    try:
        parsed = parse_rule(text, VARIABLES, ACTIONS)
        monitor = compile_rule(parsed, ACTIONS)
    except ShieldGymError:
        return
    again = parse_rule(str(parsed), VARIABLES, ACTIONS)
    assert str(again) == str(parsed)
    stored = Monitor(monitor, list(VALUES))
    monitors = [
        stored,
        Monitor(compile_rule(again, ACTIONS), list(VALUES)),
        read_register(
            {"kind": "monitor", **stored.record()}, Owner(VARIABLES, Actions.named(ACTIONS), None)
        ),
    ]
    states = np.column_stack(list(VALUES.values()))
    step = Step(states[::-1], np.arange(16) % 3, states, states[:, 0], states[:, 2] > 0)
    verdicts = []
    for each in monitors:
        memory = each.advance(np.zeros(16), None, step)
        verdicts.append((each.outcomes(np.stack([0 * memory, memory]), step) < 0).tolist())
    assert verdicts[0] == verdicts[1] == verdicts[2]


def shield_with_a_monitor():
    """A seed for the fuzzing of files."""
    safe = "changed(action) implies held(s > 0 and not changed(s), 2)"
    return synthesize(Table([[[0], [1]], [[1], [0, 1]]]), safe=safe, check=False, progress=False)


def file(data):
    """It is refused, or it is a shield that works; also once its checksum is made to fit."""
    versions = [data]
    with contextlib.suppress(ShieldGymError, ValueError, AttributeError, RecursionError):
        document = json.loads(data)
        document["sha256"] = native.checksum(document)
        versions.append(json.dumps(document).encode())
    for version in versions:
        try:
            with warnings.catch_warnings(action="ignore"):
                shield = from_bytes(version, "the file")
        except ShieldGymError:
            continue
        if max(shield.spec.grid.shape) < 10**4:
            states = np.random.default_rng(0).normal(size=(4, len(shield.variables)))
            assert np.array_equal(shield.mask(states), [shield.mask(state) for state in states])
            memory = shield.next_memory(shield.start_memory(), states, 0, states[::-1])
            shield.mask(states, memory)
        summary_rows(shield)
