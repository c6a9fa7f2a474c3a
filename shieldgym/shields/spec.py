"""What a shield is about, apart from which actions it allows where."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from shieldgym.arrays import Floats, Ints
from shieldgym.errors import require_choice, unknown
from shieldgym.shields.memory import Register
from shieldgym.shields.provenance import Provenance
from shieldgym.spec.actions import Actions
from shieldgym.spec.expression import Expression
from shieldgym.spec.grid import Grid
from shieldgym.spec.transform import Mappings
from shieldgym.spec.variables import Variable

OUTSIDE, INVALID = -2, -1
"""The labels of a state beyond a shield's bounds, and of a state with a NaN."""


@dataclass(frozen=True)
class ShieldSpec:
    """What every kind of shield records: its state, its actions, its rule and how it was made."""

    variables: tuple[Variable, ...]
    """The environment's whole state, in order."""
    actions: Actions
    _: KW_ONLY
    safe: Expression | None = None
    """The safety property, unless it was a Python function or the shield is another tool's."""
    provenance: Provenance = field(default_factory=Provenance)
    functions: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The Python functions that made the shield. They are neither saved nor pickled."""
    memory: tuple[Register, ...] = ()
    """What it remembers within an episode."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "functions": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["provenance"], dict):  # As release 1 pickled it.
            state["provenance"] = Provenance.of(state["provenance"])
        vars(self).update(state)

    def noting(self, **facts: Any) -> Self:
        """A copy with more fields of its provenance set."""
        return replace(self, provenance=replace(self.provenance, **facts))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)


@dataclass(frozen=True)
class GridSpec(ShieldSpec):
    """The part of a shield that a grid and its tree share."""

    grid: Grid
    """Each axis is one of the variables, an output of the transform, or a register."""
    outside: str
    """Outside the grid's bounds, ``"safe"`` allows every action and ``"unsafe"`` none."""
    transform: Mappings | None = None

    def __post_init__(self) -> None:
        require_choice("out-of-bounds rule", self.outside, ("safe", "unsafe"))
        for name in self.grid.names:
            if name not in self.coordinate_names:
                raise unknown("variable on the grid", name, self.coordinate_names)

    @cached_property
    def coordinate_names(self) -> tuple[str, ...]:
        """The state's variables, then the transform's, then the registers that are axes."""
        return (*self.names, *(self.transform.forward if self.transform else ()), *self.memory_axes)

    @cached_property
    def memory_axes(self) -> tuple[str, ...]:
        """The names of the registers that are axes of the grid."""
        return tuple(register.name for register in self.memory if register.name in self.grid.names)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """Where each axis is in `coordinate_names`."""
        return tuple(map(self.coordinate_names.index, self.grid.names))

    @property
    def omitted(self) -> tuple[str, ...]:
        """The variables that neither the grid nor the inverse transform sets."""
        known = {*self.grid.names, *(self.transform.inverse if self.transform else ())}
        return tuple(name for name in self.names if name not in known)

    @cached_property
    def extends(self) -> bool:
        """Whether there are more coordinates than the state's own."""
        return self.coordinate_names != self.names

    def extend(self, states: Floats, memory: Floats | None = None) -> Floats:
        """Append to ``(N, k)`` states, to match `coordinate_names`.

        ``memory`` has a row for each state. The default is that of an episode's start.
        """
        if not self.extends:
            return states
        values = dict(zip(self.names, states.T, strict=True))
        extended = np.empty((len(states), len(self.coordinate_names)))
        extended[:, : len(self.names)] = states
        formulas = self.transform.forward.values() if self.transform else ()
        for column, formula in enumerate(formulas, len(self.names)):
            extended[:, column] = formula(values)
        for entry, register in enumerate(self.memory):
            if register.name in self.grid.names:
                column = self.coordinate_names.index(register.name)
                extended[:, column] = register.start if memory is None else memory[:, entry]
        return extended

    def cells_at(self, states: Floats, memory: Floats | None = None) -> Ints:
        """The cell of each of ``(N, k)`` states in the grid, or `OUTSIDE` or `INVALID`."""
        extended = self.extend(states, memory)
        cells, outside = np.zeros(len(states), np.int64), np.zeros(len(states), bool)
        invalid = np.isnan(extended).any(axis=1)
        for column, axis in zip(self.columns, self.grid.axes, strict=True):
            values = extended[:, column]
            if axis.periodic:
                values = np.array([axis.wrap(value) for value in values.tolist()])
                invalid |= np.isnan(values)
            index = axis.edges.searchsorted(values, "right") - 1
            outside |= index.view(np.uint64) >= axis.cells
            cells = cells * axis.cells + index
        cells[outside] = OUTSIDE
        cells[invalid] = INVALID
        return cells
