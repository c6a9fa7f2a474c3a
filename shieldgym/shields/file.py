"""Writes our shield file: versioned JSON with a checksum. docs/file-format.md describes it."""

import hashlib
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import MAX_FILE_BYTES, PathLike, write_text
from shieldgym.shields.spec import GridSpec, ShieldSpec
from shieldgym.spec.grid import Axis
from shieldgym.spec.rules.info import is_info
from shieldgym.spec.variables import Variable

FORMAT, VERSION = "shieldgym", 3
_MAX_NESTING = 32


def write(document: dict[str, Any], path: PathLike) -> None:
    """Save a shield's JSON object, one top-level key a line."""
    lines = [f'"{key}": {_compact(value)}' for key, value in document.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_FILE_BYTES:
        raise ShieldGymError(
            f"The shield's file would be past the limit of {MAX_FILE_BYTES >> 20} MiB. "
            "Use a coarser grid."
        )
    write_text(path, text)


def common_fields(kind: str, version: int, spec: ShieldSpec) -> dict[str, Any]:
    """The keys that the file of every kind of shield has, but for the checksum."""
    actions = spec.actions
    ranges = {} if actions.ranges is None else {"ranges": asdict(actions.ranges)}
    return {
        "format": FORMAT,
        "version": version,
        "kind": kind,
        "variables": [_variable_record(v) for v in spec.variables],
        "actions": {
            "space": actions.space,
            "names": actions.names,
            "values": actions.values,
            **ranges,
        },
        "safe": None if spec.safe is None else str(spec.safe),
        "provenance": canonical(spec.provenance.as_mapping(), 1),
    }


def to_document(
    kind: str, spec: GridSpec, action_sets: Bools, labels: dict[str, Any]
) -> dict[str, Any]:
    """The JSON object of a shield whose cells or nodes are in ``labels``."""
    actions = spec.actions
    memory = [{"kind": register.kind, **register.record()} for register in spec.memory]
    # A file has the lowest version that can hold it.
    needs_2 = bool(memory) or actions.space not in ("discrete", "multidiscrete", "box")
    names = spec.safe.names if spec.safe else ()
    of_steps = any(map(is_info, names)) or (spec.safe and spec.safe.totals)
    version = 3 if spec.grid.open_axes or actions.ranges or of_steps else 2 if needs_2 else 1
    common = common_fields(kind, version, spec)
    document: dict[str, Any] = {
        **{key: common.pop(key) for key in ("format", "version", "kind", "variables", "actions")},
        "axes": [_axis_record(axis) for axis in spec.grid.axes],
        "out_of_bounds": spec.outside,
        "transform": spec.transform.text() if spec.transform else None,
        **common,
        "action_sets": [np.flatnonzero(allowed).tolist() for allowed in action_sets],
        **({"memory": memory} if version > 1 else {}),
        **labels,
    }
    return {**document, "sha256": checksum(document)}


def checksum(document: dict[str, Any]) -> str:
    """A hash of the content that ignores layout, key order, and 1.0 written as 1."""
    content = {key: value for key, value in document.items() if key != "sha256"}
    return hashlib.sha256(_compact(canonical(content, 0)).encode()).hexdigest()


def _compact(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def canonical(value: Any, depth: int) -> Any:
    """JSON data with sorted keys, and 1.0 as 1."""
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if depth > _MAX_NESTING:
        raise ShieldGymError(f"The file is nested more than {_MAX_NESTING} deep.")
    if isinstance(value, dict):
        return {str(key): canonical(entry, depth + 1) for key, entry in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [canonical(entry, depth + 1) for entry in value]
    return value


def _axis_record(axis: Axis) -> dict[str, Any]:
    numbers = {"low": axis.low, "high": axis.high, "granularity": axis.granularity}
    finite = {key: float(x) if math.isfinite(x) else None for key, x in numbers.items()}
    flags = {"integer": axis.integer, "periodic": axis.periodic}
    window = {"window": [float(x) for x in axis.window]} if axis.window else {}
    return {"name": axis.name, "cells": int(axis.cells), **finite, **flags, **window}


def _variable_record(variable: Variable) -> dict[str, Any]:
    record: dict[str, Any] = {
        "name": variable.name,
        "kind": variable.kind,
        "labels": variable.labels,
    }
    usual = [variable.low, variable.high]
    return record | (
        {"range": usual} if all(x is not None and math.isfinite(x) for x in usual) else {}
    )
