"""The backups and the terminal set in a shield's file. docs/file-format.md describes the keys."""

from typing import Any

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.predictive.backups import Backup, FunctionBackup, LinearBackup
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
        },
        "on_intervals": recovery.on_intervals,
        "tries": recovery.tries,
    }


def _backup_record(backup: Backup) -> dict[str, Any]:
    if isinstance(backup, FunctionBackup):
        return {"kind": "function", "name": backup.name}
    numbers = {"gains": backup.gains.tolist(), "offset": backup.offset.tolist()}
    return {"kind": "linear", "name": backup.name, "steps": backup.steps, **numbers}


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
        margin = Margin(draws, hold, clearance)
    horizon, tries = _count(document, "plan_steps", _MOST_STEPS), _count(document, "tries", 60)
    return Recovery(
        backups, terminal, horizon, margin, field(document, "on_intervals", bool), tries
    )


def _backup(record: object, spec: ShieldSpec) -> Backup:
    name = field(record, "name", str)
    kind = require_choice("kind of backup", field(record, "kind", str), ("linear", "function"))
    if kind == "function":
        return FunctionBackup(name, None)
    gains = _matrix(field(record, "gains", list), len(spec.names), "gains")
    if not spec.actions.is_open and len(gains) != len(spec.actions):
        raise ShieldGymError(f"'gains' needs a row for each of the {len(spec.actions)} actions.")
    offset = _matrix([field(record, "offset", list)], len(gains), "offset")[0]
    hands_over = optional(record, "steps", int) is not None
    steps = _count(record, "steps", _MOST_STEPS) if hands_over else None
    return LinearBackup(name, gains, offset, steps)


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
