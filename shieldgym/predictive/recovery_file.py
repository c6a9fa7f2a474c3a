"""The backups and the terminal set in a shield's file. docs/file-format.md describes the keys."""

from typing import Any

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.predictive.backups import Backup, FunctionBackup, LinearBackup, NeuralBackup
from shieldgym.predictive.layers import Layer
from shieldgym.predictive.planner import Margin, Recovery
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.shields.formats.fields import field, items, optional, typed
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.rules.info import is_info

_MOST_STEPS, _MOST_TIMES = 10**7, 1000
"""No sound file asks for more: of steps in a plan, and of draws, held steps or tries."""


def recovery_record(recovery: Recovery) -> dict[str, Any]:
    """The keys of the file that only a predictive shield has."""
    terminal, margin = recovery.terminal, recovery.margin
    return {
        "backups": [_backup_record(backup) for backup in recovery.backups],
        "terminal_set": terminal
        and {
            "centre": terminal.centre.tolist(),
            "shape": terminal.shape.tolist(),
            "dwell": terminal.dwell,
            "monitor_states": list(terminal.monitor_states),
        },
        "plan_steps": recovery.horizon,
        "margin": margin
        and {
            "draws": margin.draws,
            "hold": margin.hold,
            "clearance": None if margin.clearance is None else margin.clearance.tolist(),
            **({"handicap": margin.handicap} if margin.handicap else {}),
        },
        "on_intervals": recovery.on_intervals,
        "tries": recovery.tries,
        **({"hopeless_level": recovery.hopeless} if recovery.hopeless else {}),
    }


def _backup_record(backup: Backup) -> dict[str, Any]:
    if isinstance(backup, FunctionBackup):
        return {"kind": "function", "name": backup.name}
    if isinstance(backup, LinearBackup):
        numbers = _layer_record(Layer(backup.gains, backup.offset))
        return {"kind": "linear", "name": backup.name, "steps": backup.steps, **numbers}
    return {
        "kind": "network",
        "name": backup.name,
        "level": backup.level,
        "layers": [*map(_layer_record, backup.layers)],
    }


def _layer_record(layer: Layer) -> dict[str, Any]:
    return {"gains": layer.gains.tolist(), "offset": layer.offset.tolist()}


def read_recovery(document: dict[str, Any], spec: ShieldSpec) -> Recovery:
    """Undo `recovery_record`, and check each field."""
    backups = tuple(_backup(record, spec) for record in field(document, "backups", list))
    if not backups or backups[0].steps is not None:
        raise ShieldGymError("The shield needs a first backup, and one that never hands over.")
    terminal = margin = None
    if (record := optional(document, "terminal_set", dict)) is not None:
        centre = _matrix([field(record, "centre", list)], len(spec.names), "centre")[0]
        shape = _matrix(field(record, "shape", list), len(spec.names), "shape")
        states = tuple(items(record, "monitor_states", int))
        terminal = TerminalSet(centre, shape, _count(record, "dwell", _MOST_TIMES), states)
    if (record := optional(document, "margin", dict)) is not None:
        rows = optional(record, "clearance", list)
        width = len(spec.names) + sum(map(is_info, () if spec.safe is None else spec.safe.names))
        clearance = None if rows is None else _matrix(rows, width, "clearance")
        draws, hold = (_count(record, key, _MOST_TIMES) for key in ("draws", "hold"))
        handicap = _count(record, "handicap", _MOST_TIMES) if "handicap" in record else None
        margin = Margin(draws, hold, clearance, handicap)
    horizon, tries = _count(document, "plan_steps", _MOST_STEPS), _count(document, "tries", 60)
    on_intervals = field(document, "on_intervals", bool)
    hopeless = field(document, "hopeless_level", float) if "hopeless_level" in document else None
    return Recovery(backups, terminal, horizon, margin, on_intervals, tries, hopeless)


def _backup(record: object, spec: ShieldSpec) -> Backup:
    name = field(record, "name", str)
    kinds = "linear", "network", "function"
    if (kind := require_choice("kind of backup", field(record, "kind", str), kinds)) == "function":
        return FunctionBackup(name, None)
    layers, width = [], len(spec.names)
    for own in [record] if kind == "linear" else field(record, "layers", list):
        width = len(gains := _matrix(field(own, "gains", list), width, "gains"))
        layers.append(Layer(gains, _matrix([field(own, "offset", list)], width, "offset")[0]))
    if not layers or (not spec.actions.is_open and width != len(spec.actions)):
        raise ShieldGymError(f"'gains' needs a row for each of the {len(spec.actions)} actions.")
    if kind == "network":
        return NeuralBackup(name, tuple(layers), max(field(record, "level", float), 1.0))
    hands_over = optional(record, "steps", int) is not None
    steps = _count(record, "steps", _MOST_STEPS) if hands_over else None
    return LinearBackup(name, *layers[0], steps)


def _matrix(rows: list[Any], width: int, key: str) -> Floats:
    where = f"Each entry of {key!r}"
    numbers = [[typed(x, float, where) for x in typed(row, list, where)] for row in rows]
    if not numbers or any(len(row) != width for row in numbers):
        raise ShieldGymError(f"{key!r} must have rows of {width} numbers.")
    return np.array(numbers)


def _count(record: object, key: str, most: int) -> int:
    count = require_count(f"The value of {key!r}", field(record, key, int))
    if count > most:
        raise ShieldGymError(f"The value of {key!r} is {count}, and may be at most {most}.")
    return count
