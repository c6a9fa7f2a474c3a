"""A hook for an environment that has none: set the state, step, and read the state."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.state import state_reader
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError


class CannotSetState(ShieldGymError):
    """The environment refused a state before any step, so its dynamics are not to blame."""


class StateSetter:
    """Steps a private environment, after a reset, whose state is in the attributes ``names``.

    The step goes through ``outer``, if that is given: the same environment with its wrappers.
    """

    def __init__(self, core: Any, names: Sequence[str], outer: Any = None) -> None:
        self.outer = core if outer is None else outer
        self.core, self._read = core, state_reader(core, names)
        self.names = list(names)
        self._slots, first = [], 0
        for name in names:
            example = operator.attrgetter(name)(core)
            owner, _, attribute = name.rpartition(".")
            part = slice(first, first := first + np.size(example))
            self._slots.append((owner, attribute, part, example))
        self._flat = len(names) > 1 or np.ndim(self._slots[0][-1]) == 1
        self._fresh = {k: v for k, v in vars(core).items() if isinstance(v, int | float | None)}
        self._fresh.pop("_np_random_seed", None)

    def __call__(self, state: Floats, action: Any) -> tuple[Any, float, bool]:
        core = self.core
        self.set(state)
        _, reward, terminated, _, _ = self.outer.step(action)
        successor = self._read(core)
        return (successor if self._flat else np.ravel(successor)), reward, terminated

    def values(self, state: Floats) -> list[Any]:
        """What `set` puts in each attribute."""
        return [_like(example, state[part]) for _, _, part, example in self._slots]

    def set(self, state: Floats) -> None:
        core = self.core
        # Step counters and "already ended" flags go back to what reset left.
        vars(core).update(self._fresh)
        for owner, attribute, part, example in self._slots:
            try:
                holder = operator.attrgetter(owner)(core) if owner else core
                setattr(holder, attribute, _like(example, state[part]))
            except Exception as error:
                raise CannotSetState(
                    f"Cannot set `{f'{owner}.{attribute}'.lstrip('.')}` to {state[part].tolist()} "
                    f"({type(error).__name__}: {error}). Name attributes that can be set in "
                    "state=, or pass simulate= with a function that sets the state and steps."
                ) from error


def _like(example: Any, values: Floats) -> Any:
    """The values in the form that the environment gives its state.

    A whole number stays an int, which may be an index or a key. A start such as ``(0, 0)`` says
    nothing of later states, though, so a fraction is never cut.
    """
    if isinstance(example, np.ndarray):
        whole = example.dtype.kind in "iub" and not (values % 1).any()
        return (values.astype(example.dtype) if whole else values).reshape(example.shape)
    if isinstance(example, tuple | list):
        parts = np.split(values, np.cumsum([np.size(entry) for entry in example])[:-1])
        entries = list(map(_like, example, parts))
        return getattr(example, "_make", type(example))(entries)
    if np.ndim(example):  # A library's own vector, such as Box2D's or pygame's.
        return type(example)(*values.tolist())
    value = values.item()
    return int(value) if isinstance(example, int | np.integer) and value.is_integer() else value
