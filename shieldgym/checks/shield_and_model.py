"""An existing shield, paired again with its model."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.environment import Environment, read_environment
from shieldgym.adapters.hook import Hook
from shieldgym.adapters.identity import adapted_for, check_fit
from shieldgym.adapters.layers import Env, require_env
from shieldgym.adapters.safety import SafeOption, Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.state import StateSource
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.grids import kernels
from shieldgym.grids.budget import MAX_CELLS
from shieldgym.grids.games.edges import FINISHED, VIOLATION
from shieldgym.grids.problem import Problem, start_values
from shieldgym.models.compiled import CompiledModel
from shieldgym.runtime.files import PathLike
from shieldgym.shields.arguments import recall
from shieldgym.shields.base import Shield
from shieldgym.shields.constants import has_disturbances
from shieldgym.shields.formats.fields import items
from shieldgym.shields.formats.load import as_partition
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.rules.totals import Levels
from shieldgym.spec.variables import Variable

_MADE_UP_CELLS = 2**18
_BATCH = 2**18


class TriedSteps(NamedTuple):
    """The results of N steps."""

    successors: Floats
    targets: Ints
    memory: Floats
    unsafe: Bools
    lost: Bools
    """Whether the run goes on, with nothing allowed."""


@dataclass(frozen=True)
class ShieldAndModel:
    """A shield and its problem. The problem's grid guides a search; the shield gives verdicts."""

    shield: PartitionShield
    problem: Problem

    @property
    def on_own_grid(self) -> bool:
        """Whether each cell of the problem's grid has one mask."""
        return self.problem.spec.grid == _without_registers(self.shield.spec.grid)

    @cached_property
    def memories(self) -> Floats:
        """A memory for each of the shield's maps: one, unless a register is an axis of its grid."""
        counts = {axis.name: axis.cells for axis in self.shield.spec.grid.axes}
        values = [
            range(counts[r.name]) if r.name in counts else [r.start]
            for r in self.shield.spec.memory
        ]
        return np.array(list(itertools.product(*values)), np.float64)

    @cached_property
    def labels(self) -> Ints:
        """The label in the middle of each cell of ``problem.grid``, for each of `memories`."""
        problem, shield, count = self.problem, self.shield, self.problem.grid.n_cells
        if isinstance(shield, GridShield):
            maps = shield.labels.reshape(-1, *problem.spec.grid.shape)
            return np.ascontiguousarray(maps.transpose(0, *(axis + 1 for axis in problem.order)))
        labels = np.empty((len(self.memories), count), label_type(len(shield.masks)))
        for first in range(0, count, _BATCH):
            cells = np.arange(first, min(first + _BATCH, count))
            states, _ = self.states_in(cells, np.full((len(problem.grid.axes), 1), 0.5))
            for own, memory in zip(labels, self.memories, strict=True):
                found = shield.labels_at(states.T, np.tile(memory, (len(cells), 1)))
                own[cells] = found % len(shield.masks)
        return labels.reshape(-1, *problem.grid.shape)

    def try_steps(self, states: Floats, memory: Floats, action: int, noise: Floats) -> TriedSteps:
        """Step ``(k, N)`` states, each with its row of memory, and judge that by the shield."""
        problem, shield = self.problem, self.shield
        outcome = problem.simulator.step(states, action, noise)
        targets = problem.judge(states, action, outcome)
        unsafe = targets == VIOLATION
        if not shield.spec.memory:
            held = shield.allows_any[shield.labels_at(outcome.states.T)]
        else:
            step = problem.as_step(states, action, outcome)
            for register, values in zip(shield.spec.memory, memory.T, strict=True):
                if isinstance(register, Monitor):
                    unsafe |= register.outcomes(values, step) < 0
            memory = shield.advance(memory, shield.labels_at(states.T, memory), step)
            held = np.asarray(shield.look(step.after, memory)[1].any(axis=1))
        return TriedSteps(outcome.states, targets, memory, unsafe, ~held & (targets != FINISHED))

    def states_in(self, cells: Ints, shares: Floats) -> tuple[Floats, Bools | None]:
        """The state at ``(d, N)`` shares of each cell, and which are real, as `states_at` gives."""
        problem = self.problem
        least, greatest = kernels.cell_bounds(problem.grid.table, cells)
        points = problem.blank(len(cells))
        points[problem.rows] = np.minimum(least + shares * (greatest - least), greatest)
        for row, variable in enumerate(problem.spec.variables):
            if variable.discrete:  # Another tool's file may hold it on a real axis.
                np.floor(points[row], out=points[row])
        return problem.states_at(points)


def pair_with_model(
    shield: Shield | PathLike,
    env: Env,
    safe: SafeOption,
    simulate: Hook | None,
    batched: bool,
    state: StateSource,
    allow_mismatch: bool,
    as_made: bool = False,
) -> tuple[ShieldAndModel, Environment]:
    """Read a shield's environment. It is stepped, unless ``as_made`` asks for the same trace."""
    env = require_env(env)
    shield = as_partition(shield, "explain")
    env = adapted_for(env, shield)
    core, spec = env.unwrapped, shield.spec
    actions = check_fit(shield, core, core.action_space, allow_mismatch)
    if simulate is None:
        batched = spec.provenance.batched or batched
    safe, state = recall(shield, "safe", safe), recall(shield, "state", state)
    simulate = recall(shield, "simulate", simulate)
    names = None if isinstance(core, CompiledModel) else spec.names
    domain = spec.provenance.domain
    # A step from a state that has been set would meet only one value of a series or a parameter.
    as_made = as_made or has_disturbances(spec.provenance.constants)
    traced = as_made and spec.provenance.simulator == "traced"
    options = ModelOptions(names, simulate, batched, actions.picked, state, domain, safe, traced)
    environment = read_environment(env, options, spec.safe)
    if environment.safety.totals:
        counted = environment.safety.counting(_levels(shield), actions.names)
        environment = replace(environment, safety=counted)
    simulator, safety = environment.simulator, environment.safety
    simulator.actions = actions
    return paired_with(shield, simulator, safety), environment


def paired_with(shield: PartitionShield, simulator: Simulator, safety: Safety) -> ShieldAndModel:
    spec, actions = shield.spec, simulator.actions
    if safety.totals or (safety.monitor is not None and safety.monitor not in spec.memory):
        raise ShieldGymError(
            "The shield was not made for that rule over time, so it does not remember what the "
            "rule needs. Leave out `safe`, or judge it with `evaluate`."
        )
    variables = [
        replace(variable, name=name)
        for variable, name in zip(simulator.variables, spec.names, strict=True)
    ]
    grid = _search_grid(shield, variables)
    spec = replace(spec, variables=tuple(variables), actions=actions, grid=grid, memory=())
    recorded = dict(spec.provenance.omitted or {})
    if set(recorded) != set(spec.omitted):
        recorded = start_values(simulator, spec)
    return ShieldAndModel(shield, Problem(simulator, spec, safety, recorded))


def _levels(shield: PartitionShield) -> Levels:
    recorded = shield.spec.provenance.totals or {}
    return {name: items(recorded, name, int) for name in recorded}


def _without_registers(grid: Grid) -> Grid:
    return Grid(tuple(axis for axis in grid.axes if not axis.name.startswith("@")))


def _search_grid(shield: PartitionShield, variables: list[Variable]) -> Grid:
    """The shield's grid; or, for a tree that was not made from one, a grid around its tests."""
    grid = _without_registers(shield.spec.grid)
    if not isinstance(shield, TreeShield):
        return grid
    places = map(shield.spec.grid.names.index, grid.names)
    tests = [shield.nodes.threshold[shield.nodes.axis == i] for i in places]
    pairs = list(zip(grid.axes, tests, strict=True))
    aligned = all(np.isfinite(a.granularity) and np.isin(t, a.edges).all() for a, t in pairs)
    if aligned and grid.n_cells <= MAX_CELLS:
        return grid
    # The tree says the same for every value of a variable that it never tests, so try them all.
    untested = [v for v in variables if v.name in shield.spec.omitted and v.low is not None]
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
