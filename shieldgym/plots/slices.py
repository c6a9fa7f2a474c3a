"""A cut through a shield along one or two coordinates, as an array of pixels."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted, require_choice
from shieldgym.plots.memories import Memory, chosen_memory
from shieldgym.plots.spans import Limits, Span, spans_of
from shieldgym.shields.fixed_memory import memory_in_words, snapshot
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.state_text import parse_values
from shieldgym.spec.variables import Variable, describe_state

AxisNames = str | Sequence[str] | None
FixedValues = str | Mapping[str, float] | None

_TRIED_CUTS = 32


@dataclass(frozen=True)
class Slice:
    """``spans`` run across and up the picture, and the other coordinates are ``fixed``."""

    shield: PartitionShield
    """The shield to look up. Its state is either the grid's axes or the environment's state."""
    spans: tuple[Span, ...]
    fixed: dict[str, float]
    ignored: tuple[str, ...]
    """Names that were given a value, but are drawn or make no difference."""
    outside: Bools
    """What is allowed outside the grid."""
    memory: str
    """What the shield remembers, in words."""

    def labels(self, thinning: int = 1) -> Ints:
        """The row of the shield's masks at each pixel, ``(up, across)``."""
        return self._look_up(self.shield, thinning)

    def leaves(self) -> Ints:
        """The leaf of a tree at each pixel."""
        if not isinstance(self.shield, TreeShield):
            raise ShieldGymError(
                "Only a tree has regions to outline. Compact the grid first (`shieldgym compact`)."
            )
        spec, nodes = self.shield.spec, self.shield.nodes
        numbers = np.arange(len(nodes.axis))
        sets = np.zeros((len(numbers), len(spec.actions)), bool)
        return self._look_up(TreeShield(spec, sets, nodes._replace(label=numbers)), 1)

    def describe(self) -> str:
        """The fixed values, as they can be typed."""
        variables = [v for v in self.shield.spec.variables if v.name in self.fixed]
        return describe_state(variables, [self.fixed[v.name] for v in variables])

    def _look_up(self, shield: PartitionShield, thinning: int) -> Ints:
        names = shield.variables
        across, *up = (span.pixels()[:: 1 if span.whole else thinning] for span in self.spans)
        row = np.tile([self.fixed.get(name, 0.0) for name in names], (len(across), 1))
        row[:, names.index(self.spans[0].name)] = across
        if not up:
            return shield.labels_at(row)[None]
        rows = []
        for height in up[0]:
            row[:, names.index(self.spans[1].name)] = height
            rows.append(shield.labels_at(row))
        return np.array(rows)


def cut(
    shield: PartitionShield,
    axes: AxisNames = None,
    at: FixedValues = None,
    limits: Limits = None,
    memory: Memory = None,
) -> Slice:
    """Choose a slice. It is in the grid's coordinates, unless a name is not one of those."""
    held = chosen_memory(shield, memory)
    remembered = shield.masks_with(held)[-2], memory_in_words(shield, held)
    shield = snapshot(shield, held)
    spec, spans = shield.spec, spans_of(shield, limits)
    given = _given_values(spec, at)
    chosen = _chosen_names(axes, spans)
    replaced = set(spec.transform.inverse) if spec.transform else set()
    outputs = set(chosen) - set(spec.names)
    if outputs and (mixed := set(chosen) - set(spec.grid.names)):
        raise ShieldGymError(
            f"{min(outputs)} is a coordinate of the grid, and {min(mixed)} only of the state. "
            f"Draw two of {', '.join(spec.grid.names)}, or two of {', '.join(spec.names)}."
        )
    values = dict(given)
    if outputs or (set(chosen) <= set(spec.grid.names) and not replaced & given.keys()):
        names, viewed = spec.grid.names, _in_grid_coordinates(shield)
        if given.keys() >= set(spec.names):
            extended = spec.extend(np.array([[given[name] for name in spec.names]]))
            values = dict(zip(spec.coordinate_names, extended[0].tolist(), strict=True)) | given
    else:
        names, viewed = _state_names(spec), shield
    chosen = chosen or _finest([name for name in names if name not in given] or names, spans)
    others = [name for name in names if name not in chosen]
    fixed = {name: values.get(name, spans[name].usual()) for name in others}
    ignored = tuple(name for name in given if name not in fixed)
    view = Slice(viewed, tuple(spans[name] for name in chosen), fixed, ignored, *remembered)
    return _with_something_to_see(view, [spans[name] for name in others if name not in values])


def project(spec: GridSpec, states: Floats, span: Span) -> Floats:
    """Where ``(N, k)`` states of the environment lie along a span."""
    values = spec.extend(states)[:, spec.coordinate_names.index(span.name)]
    return values if span.circle is None else np.array([*map(span.circle.wrap, values.tolist())])


def _given_values(spec: GridSpec, at: FixedValues) -> dict[str, float]:
    if isinstance(at, str):
        return parse_values(at, _coordinates(spec))
    for name, value in (at or {}).items():
        require_choice("variable", name, spec.coordinate_names)
        if isinstance(value, str) or not math.isfinite(value):
            raise ShieldGymError(f"Cannot cut at {name}={quoted(value)}. Give a finite number.")
    return {name: float(value) for name, value in (at or {}).items()}


def _chosen_names(axes: AxisNames, spans: Mapping[str, Span]) -> list[str]:
    if axes is None:
        return []
    names = re.findall(r"[^\s,]+", axes) if isinstance(axes, str) else list(axes)
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise ShieldGymError(
            f"Cannot draw the axes {quoted(axes)}. Name one, or two different ones, "
            f"among {', '.join(spans)}."
        )
    return [require_choice("axis", name, spans) for name in names]


def _coordinates(spec: GridSpec) -> tuple[Variable, ...]:
    """The state's variables and the transform's, discrete wherever the grid says so."""
    whole = {axis.name for axis in spec.grid.axes if axis.integer}
    return tuple(
        replace(variable, kind="integer") if variable.name in whole else variable
        for variable in spec.variables + (spec.transform.outputs if spec.transform else ())
    )


def _state_names(spec: GridSpec) -> tuple[str, ...]:
    """The state's variables that the shield reads."""
    formulas = spec.transform.forward.values() if spec.transform else ()
    read = set(spec.grid.names).union(*(formula.names for formula in formulas))
    return tuple(name for name in spec.names if name in read)


def _in_grid_coordinates(shield: PartitionShield) -> PartitionShield:
    """The same cells, read from a point on the grid in place of a state."""
    coordinates = _coordinates(shield.spec)
    variables = tuple(coordinates[column] for column in shield.spec.columns)
    return shield.with_spec(replace(shield.spec, variables=variables, transform=None, safe=None))


def _finest(names: Sequence[str], spans: Mapping[str, Span]) -> list[str]:
    """The two most detailed names, in order. Real variables win, and then the most cells."""

    def detail(name: str) -> tuple[bool, bool, int]:
        span = spans[name]
        # Another tool's file does not mark whole numbers, but their cells are 1 wide.
        return not span.whole, span.high - span.low != span.cells, span.cells

    best = sorted(names, key=detail, reverse=True)[:2]
    return [name for name in names if name in best]


def _with_something_to_see(view: Slice, free: Sequence[Span]) -> Slice:
    """If the slice has only one colour, move the ``free`` values to find one with more."""
    rng, tried = np.random.default_rng(0), view
    for _ in range(_TRIED_CUTS if free else 0):
        if np.ptp(tried.labels(thinning=8)):
            return tried
        # Rounded, so that the values in the title give the same picture when typed.
        moved = {span.name: float(f"{span.at(rng.random(1))[0]:.6g}") for span in free}
        tried = replace(view, fixed=view.fixed | moved)
    return view
