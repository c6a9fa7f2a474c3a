"""Reads and checks our own shield file, which `shields.file` writes."""

import base64
import importlib
import math
import zlib
from typing import Any, get_args

import numpy as np

from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError, quoted, require_choice
from shieldgym.shields.base import Shield
from shieldgym.shields.file import FORMAT, VERSION, canonical, checksum
from shieldgym.shields.formats.fields import field, items, optional, typed
from shieldgym.shields.formats.registers import Owner, check_registers, read_register
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.provenance import Provenance
from shieldgym.shields.spec import GridSpec, ShieldSpec
from shieldgym.shields.tree import Nodes, TreeShield
from shieldgym.spec.action_ranges import ActionRanges
from shieldgym.spec.actions import Actions, Space
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.transform import Transform
from shieldgym.spec.variables import Variable

MAX_UNPACKED_BYTES = 2**31

_KINDS = {
    "grid": (1, f"{__name__}:_partition"),
    "tree": (1, f"{__name__}:_partition"),
    "product": (3, "shieldgym.shields.formats.product:read_product"),
    "predictive": (3, "shieldgym.predictive.shield:from_document"),
}
"""For each kind, the first version that has it, and its reader, which is imported on first use."""


def is_native(document: object) -> bool:
    """Whether parsed JSON claims to be in this format."""
    return isinstance(document, dict) and document.get("format") == FORMAT


def from_document(document: dict[str, Any]) -> Shield:
    """Check and read a shield. The checksum is checked last, as other errors are more specific."""
    version = field(document, "version", int)
    if version > VERSION:
        raise ShieldGymError(
            f"The file has format version {version}, and this shieldgym reads up to {VERSION}. "
            "Upgrade shieldgym."
        )
    if version < 1:
        raise ShieldGymError(f"There is no format version {version}.")
    kinds = {kind: home for kind, (since, home) in _KINDS.items() if since <= version}
    module, _, name = kinds[
        require_choice("kind of shield", field(document, "kind", str), kinds)
    ].partition(":")
    shield: Shield = getattr(importlib.import_module(module), name)(document)
    if field(document, "sha256", str) != checksum(document):
        raise ShieldGymError(
            "The checksum does not match: the file was damaged or edited. "
            "Restore it, or synthesise the shield again."
        )
    return shield


def read_spec(document: dict[str, Any]) -> ShieldSpec:
    """Undo `common_fields`."""
    actions = _actions(field(document, "actions", dict))
    variables = tuple(map(_variable, field(document, "variables", list)))
    if len({variable.name for variable in variables}) < len(variables):
        raise ShieldGymError("Two variables have the same name.")
    safe = optional(document, "safe", str)
    return ShieldSpec(
        variables,
        actions,
        safe=None if safe is None else parse_rule(safe, variables, actions.names),
        provenance=Provenance.of(canonical(field(document, "provenance", dict), 1)),
    )


def _partition(document: dict[str, Any]) -> PartitionShield:
    common = read_spec(document)
    if common.actions.is_open:
        raise ShieldGymError("An action has no value.")
    action_sets = _action_sets(document, len(common.actions))
    spec = _grid_spec(document, common, action_sets)
    if document["kind"] == "grid":
        return GridShield(spec, action_sets, _cells(document, spec.grid, len(action_sets)))
    return TreeShield(spec, action_sets, _nodes(document))


def _axis(record: object) -> Axis:
    low, high = optional(record, "low", float), optional(record, "high", float)
    window = items(record, "window", float) if "window" in typed(record, dict, "An axis") else None
    if window is not None and len(window) != 2:
        raise ShieldGymError(f"The window of an axis needs two numbers, not {len(window)}.")
    return Axis(
        field(record, "name", str),
        -math.inf if low is None else low,
        math.inf if high is None else high,
        field(record, "cells", int),
        field(record, "integer", bool),
        field(record, "periodic", bool),
        optional(record, "granularity", float) or 0.0,
        None if window is None else (window[0], window[1]),
    )


def _variable(record: object) -> Variable:
    kinds = ("real", "integer", "location", "undeclared")
    kind: Any = require_choice("kind of variable", field(record, "kind", str), kinds)
    usual = items(record, "range", float) if "range" in typed(record, dict, "A variable") else []
    low, high = usual if len(usual) == 2 else (None, None)
    return Variable(
        field(record, "name", str), kind, low, high, tuple(items(record, "labels", str))
    )


def _actions(record: dict[str, Any]) -> Actions:
    space: Any = require_choice("action space", field(record, "space", str), get_args(Space))
    number = float if space == "box" else int
    values = _rows(record, "values", number)
    if not all(values) and (space, values) != ("box", Actions.open().values):
        raise ShieldGymError("An action has no value.")
    ranges = None
    if "ranges" in record:
        own = field(record, "ranges", dict)
        ends = _rows(own, "lows", float), _rows(own, "highs", float)
        ranges = ActionRanges(*ends, field(own, "dtype", str))
    return Actions(tuple(items(record, "names", str)), values, space, ranges)


def _rows(record: object, key: str, number: type) -> tuple[tuple[float, ...], ...]:
    rows = items(record, key, list)
    return tuple(tuple(typed(x, number, "An action's value") for x in row) for row in rows)


def _grid_spec(document: dict[str, Any], common: ShieldSpec, action_sets: Bools) -> GridSpec:
    variables, actions, transform = common.variables, common.actions, None
    if (record := optional(document, "transform", dict)) is not None:
        sides = [field(record, side, dict) for side in ("forward", "inverse")]
        texts = [{k: typed(v, str, "A formula") for k, v in side.items()} for side in sides]
        transform = Transform(*texts).bind(variables)
    records = field(document, "memory", list) if document["version"] > 1 else []
    memory = tuple(
        read_register(record, Owner(variables, actions, action_sets)) for record in records
    )
    grid = Grid(tuple(map(_axis, field(document, "axes", list))))
    check_registers(memory, grid)
    return GridSpec(
        variables,
        actions,
        grid,
        field(document, "out_of_bounds", str),
        transform,
        safe=common.safe,
        provenance=common.provenance,
        memory=memory,
    )


def _action_sets(document: dict[str, Any], n_actions: int) -> Bools:
    rows = items(document, "action_sets", list)
    _check_size(len(rows) * n_actions)
    action_sets = np.zeros((len(rows), n_actions), bool)
    for label, row in enumerate(rows):
        for entry in row:
            action = typed(entry, int, "An allowed action")
            if not 0 <= action < n_actions:
                raise ShieldGymError(f"An action set has the bad index {action}.")
            action_sets[label, action] = True
    return action_sets


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ShieldGymError(
            f"Unpacked, the shield is past the limit of {MAX_UNPACKED_BYTES >> 30} GiB."
        )


def _cells(document: dict[str, Any], grid: Grid, n_sets: int) -> Ints:
    dtype = label_type(n_sets).newbyteorder("<")
    size = grid.n_cells * dtype.itemsize
    _check_size(size)
    unpacker = zlib.decompressobj()
    try:
        packed = base64.b64decode(field(document, "cells", str), validate=True)
        data = unpacker.decompress(packed, size + 1)
    except (ValueError, zlib.error) as error:
        raise ShieldGymError(f"The cells are damaged ({error}).") from None
    if len(data) != size or not unpacker.eof:
        raise ShieldGymError(f"The cells do not match the grid, which has {grid.n_cells:,}.")
    return np.frombuffer(data, dtype).reshape(grid.shape)


def _nodes(document: dict[str, Any]) -> Nodes:
    indices, thresholds = [], []
    for node in field(document, "nodes", list):
        if not isinstance(node, list):
            indices.append([-1, -1, -1, typed(node, int, "A leaf's label")])
            thresholds.append(0.0)
        elif len(node) == 4:
            indices.append([*(typed(node[i], int, "A node's index") for i in (0, 2, 3)), -1])
            thresholds.append(typed(node[1], float, "A threshold"))
        else:
            raise ShieldGymError(f"The node {quoted(node)} is not [axis, threshold, low, high].")
    axis, low, high, label = np.array(indices, np.int64).reshape(-1, 4).T
    return Nodes(axis, np.array(thresholds), low, high, label)
