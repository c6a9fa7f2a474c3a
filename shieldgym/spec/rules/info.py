"""The numbers that a rule reads from a step's ``info``, under names such as ``info["cost"]``."""

import functools
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, quoted, unknown

Infos = Sequence[Mapping[str, Any]] | Mapping[str, Any]
"""The ``info`` of each of N steps; or one with an array for each key, as a vector gives it.

A simulator gives the arrays under the rule's own names.
"""

_PREFIX = "info["
_KEY = re.compile(r'\[("(?:[^"\\]|\\.)*"|-?[0-9]+)\]')


def info_name(keys: Sequence[str | int]) -> str:
    """The name in a rule of ``info[keys[0]][keys[1]]...``. No variable can have it."""
    return "info" + "".join(f"[{json.dumps(key, ensure_ascii=False)}]" for key in keys)


def is_info(name: str) -> bool:
    return name.startswith(_PREFIX)


@functools.cache
def info_keys(name: str) -> tuple[str | int, ...]:
    """Undo `info_name`."""
    return tuple(map(json.loads, _KEY.findall(name)))


def info_number(name: str, info: Mapping[str, Any]) -> float:
    """The number that one step's ``info`` holds under a rule's name."""
    value = info_entry(name, info)
    if isinstance(value, float | int):
        return float(value)
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
        raise ShieldGymError(
            f"The rule reads {name}, which is {quoted(value)} and not one number. Pick an entry, "
            f"as in {name}[0]."
        )
    return float(np.ravel(value)[0])


def info_numbers(name: str, infos: Infos | None) -> Floats:
    """`info_number` for N steps."""
    if infos is None:
        raise ShieldGymError(
            f"The rule reads {name}, but this way of stepping the model gives no info. State the "
            "rule on the state's variables, or let the environment's own `step` be used."
        )
    if isinstance(infos, Mapping):
        found = infos[name] if name in infos else info_entry(name, infos, batched=True)
        return np.asarray(found, np.float64).ravel()
    return np.array([info_number(name, info) for info in infos], np.float64)


def select_infos(infos: Any, rows: Bools) -> Any:
    """The `Infos` of some of the steps."""
    if isinstance(infos, Mapping):
        return {key: select_infos(values, rows) for key, values in infos.items()}
    if isinstance(infos, np.ndarray):
        return infos[rows]
    return list(itertools.compress(infos, rows)) if isinstance(infos, list | tuple) else infos


def info_entry(name: str, info: Any, batched: bool = False) -> Any:
    """Whatever an info holds under a rule's name."""
    for key in info_keys(name):
        if isinstance(info, Mapping) and key not in info:
            known = unknown("key of the step's info", key, map(str, info))
            raise ShieldGymError(f"{known} Each step must report what the rule reads.")
        try:
            info = info[:, key] if batched and isinstance(key, int) else info[key]
        except (IndexError, KeyError, TypeError):
            raise ShieldGymError(
                f"The rule reads {name}, but {quoted(info)} has no entry {key!r}. Correct the rule."
            ) from None
    return info
