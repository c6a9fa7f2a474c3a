"""An existing shield, paired again with its model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shieldgym.abstraction import kernels
from shieldgym.abstraction.budget import MAX_CELLS
from shieldgym.abstraction.problem import Problem, start_values
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.formats.load import as_shield
from shieldgym.models.compiled import CompiledModel
from shieldgym.reading.environment import read_environment
from shieldgym.reading.hook import Hook
from shieldgym.reading.identity import check_fit
from shieldgym.reading.layers import Env, require_env
from shieldgym.reading.safety import SafeOption
from shieldgym.reading.state import StateSource
from shieldgym.reading.ways_in import ModelOptions
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.tree import TreeShield
from shieldgym.space.grid import Axis, Grid
from shieldgym.space.variables import Variable

_MADE_UP_CELLS = 2**18
_BATCH = 2**18


@dataclass(frozen=True)
class Subject:
    """A shield and its problem. The problem's grid guides a search; the shield gives verdicts."""

    shield: Shield
    problem: Problem

    @classmethod
    def of(
        cls,
        shield: Shield | PathLike,
        env: Env,
        safe: SafeOption,
        simulate: Hook | None,
        batched: bool,
        state: StateSource,
        allow_mismatch: bool,
        as_made: bool = False,
    ) -> "Subject":
        """It steps the real code. With ``as_made``, a shield made from a trace gets that."""
        core = require_env(env).unwrapped
        shield = as_shield(shield)
        frame = shield.frame
        actions = check_fit(shield, core, core.action_space, allow_mismatch)
        if simulate is None:
            batched = frame.provenance.batched or batched
        safe, state = recall(shield, "safe", safe), recall(shield, "state", state)
        simulate = recall(shield, "simulate", simulate)
        picked = actions.values if actions.space == "box" else None
        names = None if isinstance(core, CompiledModel) else frame.names
        domain = frame.provenance.domain
        traced = as_made and frame.provenance.simulator == "traced"
        options = ModelOptions(names, simulate, batched, picked, state, domain, safe, traced)
        environment = read_environment(env, options, frame.safe)
        simulator, safety = environment.simulator, environment.safety
        simulator.actions = actions
        variables = [
            replace(variable, name=name)
            for variable, name in zip(simulator.variables, frame.names, strict=True)
        ]
        frame = replace(frame, variables=tuple(variables), actions=actions)
        frame = replace(frame, grid=_search_grid(shield, variables))
        recorded = dict(frame.provenance.omitted or {})
        if set(recorded) != set(frame.omitted):
            recorded = start_values(simulator, frame)
        return cls(shield, Problem(simulator, frame, safety, recorded))

    @property
    def on_own_grid(self) -> bool:
        """Whether each cell of the problem's grid has one mask."""
        return self.problem.frame.grid == self.shield.frame.grid

    @cached_property
    def labels(self) -> Ints:
        """The shield's label in the middle of each cell, in the shape of ``problem.grid``."""
        problem, shield = self.problem, self.shield
        if isinstance(shield, GridShield):
            return np.ascontiguousarray(shield.labels.transpose(problem.order))
        labels = np.empty(problem.grid.n_cells, label_type(len(shield.masks)))
        for first in range(0, len(labels), _BATCH):
            cells = np.arange(first, min(first + _BATCH, len(labels)))
            states, _ = self.states_in(cells, np.full((len(problem.grid.axes), 1), 0.5))
            labels[cells] = shield.labels_at(states.T) % len(shield.masks)
        return labels.reshape(problem.grid.shape)

    def states_in(self, cells: Ints, shares: Floats) -> tuple[Floats, Bools | None]:
        """The state at ``(d, N)`` shares of each cell, and which are real, as `states_at` gives."""
        problem = self.problem
        least, greatest = kernels.cell_bounds(problem.grid.table, cells)
        points = problem.blank(len(cells))
        points[problem.rows] = np.minimum(least + shares * (greatest - least), greatest)
        for row, variable in enumerate(problem.frame.variables):
            if variable.discrete:  # Another tool's file may hold it on a real axis.
                np.floor(points[row], out=points[row])
        return problem.states_at(points)


def _search_grid(shield: Shield, variables: list[Variable]) -> Grid:
    """The shield's grid; or, for a tree that was not made from one, a grid around its tests."""
    grid = shield.frame.grid
    if not isinstance(shield, TreeShield):
        return grid
    tests = [shield.nodes.threshold[shield.nodes.axis == i] for i in range(len(grid.axes))]
    pairs = list(zip(grid.axes, tests, strict=True))
    aligned = all(np.isfinite(a.granularity) and np.isin(t, a.edges).all() for a, t in pairs)
    if aligned and grid.n_cells <= MAX_CELLS:
        return grid
    # The tree says the same for every value of a variable that it never tests, so try them all.
    untested = [v for v in variables if v.name in shield.frame.omitted and v.low is not None]
    pairs += [(Axis(v.name, -np.inf, np.inf, 1), np.empty(0)) for v in untested]
    cells = max(int(_MADE_UP_CELLS ** (1 / len(pairs))), 1)
    by_name = {variable.name: variable for variable in variables}
    return Grid(tuple(_axis_around(a, t, by_name.get(a.name), cells) for a, t in pairs))


def _axis_around(axis: Axis, tests: Floats, variable: Variable | None, cells: int) -> Axis:
    low, high = (tests.min(), tests.max()) if tests.size else (0.0, 0.0)
    margin = (high - low) / 10 or 1.0
    low, high = low - margin, high + margin
    if variable is not None and variable.low is not None and variable.high is not None:
        low, high = variable.low, variable.high + variable.discrete
    low = axis.low if np.isfinite(axis.low) else min(low, axis.high - margin)
    high = axis.high if np.isfinite(axis.high) else max(high, low + margin)
    return Axis(axis.name, float(low), float(high), cells, periodic=axis.periodic)
