"""What must hold of each parser on any input. Property tests and the fuzzer both call these."""

import contextlib
import json
import warnings

import numpy as np

from shieldgym import ShieldGymError, Transform, Variable
from shieldgym.formats import native
from shieldgym.formats.load import from_bytes
from shieldgym.language.grid_text import parse_grid
from shieldgym.language.parser import parse_condition
from shieldgym.language.state_text import parse_values
from shieldgym.shields.summary import summary_rows

VARIABLES = (
    Variable.real("v", -1, 1),
    Variable.real("p", 0, 1),
    Variable.integer("n", 0, 7),
    Variable("u"),
    Variable.location("location", ["InAir", "Stop"]),
)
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
        if max(shield.frame.grid.shape) < 10**4:
            states = np.random.default_rng(0).normal(size=(4, len(shield.variables)))
            assert np.array_equal(shield.mask(states), [shield.mask(state) for state in states])
        summary_rows(shield)
