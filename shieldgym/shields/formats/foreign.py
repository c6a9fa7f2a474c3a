"""What the formats of other tools share: names, ids of action sets, and what they cannot hold."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted, require_choice
from shieldgym.shields.formats.fields import field, items, typed
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import MAX_ACTIONS, Actions

OUR_KEY = "shieldgym"
"""When we write another tool's file, what its format has no place for goes under this key."""


class IdMap(NamedTuple):
    """What the ids in a file stand for: ``action_sets[label_of[id]]``."""

    label_of: dict[str, int]
    action_sets: Bools


def read_id_map(entries: dict[Any, Any]) -> IdMap:
    """Check a map from each id to a bool for each action. Ids with equal sets share a label."""
    labels: dict[tuple[bool, ...], int] = {}
    label_of = {}
    for key, entry in entries.items():
        row = entry.tolist() if isinstance(entry, np.ndarray) else entry
        row = typed(list(row) if isinstance(row, tuple) else row, list, f"The id {quoted(key)}")
        if not all(isinstance(allowed, int | np.bool_) and allowed in (0, 1) for allowed in row):
            raise ShieldGymError(
                f"The id {quoted(key)} must have true or false for each action, not {quoted(row)}."
            )
        label_of[str(key)] = labels.setdefault(tuple(map(bool, row)), len(labels))
    sizes = set(map(len, labels))
    if len(sizes) != 1 or not 1 <= min(sizes) <= MAX_ACTIONS:
        raise ShieldGymError(
            f"There must be an action set, and all must have one length, from 1 to {MAX_ACTIONS}."
        )
    return IdMap(label_of, np.array(list(labels), bool))


def id_map_of(shield: PartitionShield) -> dict[str, list[bool]]:
    """The ``id_to_actionset`` of a file whose ids are the shield's labels."""
    return {str(label): row for label, row in enumerate(shield.action_sets.tolist())}


def read_names(record: object, key: str) -> list[str]:
    """A list of variables' names, all different."""
    names = items(record, key, str)
    if not names or len(set(names)) < len(names):
        raise ShieldGymError(f"{key!r} must name at least one variable, and none twice.")
    return names


def read_id(value: object, where: str) -> str:
    """An id or an action's name, which these formats write as text or as a number."""
    if isinstance(value, str):
        return value
    return repr(typed(value, float, where) + 0.0).removesuffix(".0")


def read_actions(record: object, count: int | None = None) -> Actions:
    """The file's ``actions``, which must be ``count`` if that is known."""
    names = [read_id(entry, "An action") for entry in field(record, "actions", list)]
    if count is not None and len(names) != count:
        raise ShieldGymError(f"The file names {len(names)} actions, but its sets have {count}.")
    return Actions.named(names)


def action_list(actions: Actions) -> list[int | str]:
    """The value of ``actions``: numbers where the names are numbers."""
    return [int(n) if re.fullmatch("0|[1-9][0-9]{0,8}", n) else n for n in actions.names]


def recorded_outside(document: dict[str, Any]) -> str | None:
    """The out-of-bounds rule, if we wrote the file."""
    if OUR_KEY not in document:
        return None
    rule = field(document[OUR_KEY], "out_of_bounds", str)
    return require_choice("out-of-bounds rule", rule, ("safe", "unsafe"))


def warn(message: str) -> None:
    """Warn of something that was assumed or left out."""
    warnings.warn(message, ShieldGymWarning, stacklevel=4)


def accept_losses(losses: list[str], lossy: bool, tool: str) -> None:
    """Refuse to write a file that means something else, unless the user has asked for it."""
    if losses and not lossy:
        raise ShieldGymError(
            f"{tool}'s format cannot hold {', or '.join(losses)}. Keep the shield in shieldgym's "
            "format, export it as code, or accept the loss with lossy=True (--lossy)."
        )
    for loss in losses:
        warn(f"The file does not hold {loss}.")


def losses_of(spec: GridSpec) -> list[str]:
    """Describe each part of the spec that neither format can hold."""
    losses = [
        f"the transform {axis.name} = {spec.transform.forward[axis.name]}"
        for axis in spec.grid.axes
        if spec.transform and axis.name in spec.transform.forward
    ]
    losses += [
        f"the wrapping of {axis.name} into [{axis.low:g}, {axis.high:g})"
        for axis in spec.grid.axes
        if axis.periodic
    ]
    losses += [
        f"the memory ({register.summary()}) that every step but an episode's first depends on"
        for register in spec.memory
    ]
    if spec.actions.values != Actions.named(spec.actions.names).values:
        losses.append("the actions' values (it numbers them from 0)")
    return losses


def state_names(spec: GridSpec) -> list[str]:
    """The variables to write: the shield's own, or those of its grid if it has a transform."""
    own = set(spec.grid.names) <= set(spec.names)
    return list(spec.names if own else spec.grid.names)
