"""The ranges of the numbers that `reset` draws anew and that steps leave alone."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.exploration import Exploration, reach_of
from shieldgym.adapters.inspection.references import Path, follow
from shieldgym.adapters.layers import roots_of
from shieldgym.arrays import Floats
from shieldgym.tracing.forms import Form, form_of, numbers_in
from shieldgym.tracing.hidden import MOST_NUMBERS, Changes, Parameter
from shieldgym.tracing.number_types import is_real
from shieldgym.tracing.slots import ABSENT

MOST_PARAMETERS = 4
"""A proof cuts the range of each into pieces, so more than these would take too long."""
_RESETS = 256
_WIDEST, _MARGIN = 0.25, 0.125
"""A range is narrow up to this share of its values' size. It grows by this share at each end."""


def is_narrow(rows: Floats) -> bool:
    """Whether each column of draws stays close to one value, so that to cover all costs little."""
    return bool((np.ptp(rows, axis=0) <= _WIDEST * np.abs(rows).max(axis=0)).all())


def note_parameters(
    changes: Changes, episodes: Exploration, env: Any, state: Sequence[str]
) -> None:
    """Add the parameters of ``env``, which is built like the environment of the ``episodes``."""
    shared = {slot for alias in changes.aliases for slot in (alias.slot, alias.other)}
    draws = {
        path: values
        for path in sorted(episodes.redrawn)
        if ".".join(path) not in state
        and _parameter(values := list(episodes.values[path].values())) is not None
    }
    if not draws:
        return
    twin = episodes.twin
    with generators.seeded(generators.find_generators(twin), [1]):
        for seed in range(_RESETS):
            try:
                twin.reset(seed=1000 + seed)
            except Exception:  # The reality check reports that.
                return
            for path, values in draws.items():
                values.append(_copied(_value_at(path, twin)))
    slots = {found.path: found.reference.slot for found in reach_of(env).found}
    for path, values in draws.items():
        slot, parameter = slots.get(path), _parameter(values)
        if slot is not None and slot not in shared and parameter is not None:
            changes.parameters.setdefault(slot, parameter._replace(path=path))


def _parameter(values: Sequence[Any]) -> Parameter | None:
    """The range of a long series of real numbers, or the narrow ranges of a few."""
    forms = set(map(_form, values))
    if len(forms) > 1 or (form := forms.pop()).tags() & {"constant", "object"}:
        return None
    kinds = form.kinds()
    if is_series := len(kinds) > MOST_NUMBERS:
        if form.tag != "array" or len(form.layout) > 1:
            return None
        rows = np.concatenate(values).astype(np.float64)[:, None]
    else:
        rows = np.array([numbers_in(value) for value in values], np.float64)
    if not kinds or not (np.abs(rows) < 1e100).all():
        return None
    spread = np.ptp(rows, axis=0)
    varying = [kind for kind, own in zip(kinds, spread, strict=False) if own]
    fits = len(varying) <= MOST_PARAMETERS and all(map(is_real, varying)) and is_narrow(rows)
    if not (fits or is_series):
        return None
    lows, highs = rows.min(axis=0) - _MARGIN * spread, rows.max(axis=0) + _MARGIN * spread
    if not is_real(kinds[0]) and is_series:
        lows, highs = np.ceil(lows), np.floor(highs)
    return Parameter((), form, lows.tolist(), highs.tolist(), is_series)


def _form(value: Any) -> Form:
    """A long list of numbers of one type counts as an array of that type."""
    if type(value) is list and len(value) > MOST_NUMBERS and len(set(map(type, value))) == 1:
        first = form_of(value[0])
        return Form("array", first.kind, (len(value),)) if first.tag == "number" else Form("object")
    return form_of(value)


def _value_at(path: Path, env: Any) -> Any:
    roots = dict(roots_of(env))
    value, labels = (roots[path[:1]], path[1:]) if path[:1] in roots else (roots[()], path)
    for label in labels:
        if (reference := follow(value, label)) is None:
            return ABSENT
        value = reference.value
    return value


def _copied(value: Any) -> Any:
    """A later reset may fill the same array or container again."""
    if isinstance(value, list | dict | np.ndarray) and "object" not in _form(value).tags():
        return copy.deepcopy(value)
    return value
