"""From an environment and the user's options for the grid to a `Problem`."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from shieldgym.adapters.environment import Environment, TransformOption
from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.grids.problem import Problem, start_values
from shieldgym.grids.sampling.initial import judge_outside
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.models.preset import Preset
from shieldgym.shields.arguments import remember
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid_text import parse_grid, parse_sketch
from shieldgym.spec.transform import Mappings

OUT_OF_BOUNDS = ("error", "safe", "unsafe", "auto")


@dataclass(frozen=True)
class ProblemStatement:
    """An environment, and the arguments of `synthesize` that say which grid to lay over it."""

    environment: Environment
    defaults: Preset
    grid: str | None = None
    transform: TransformOption = None
    out_of_bounds: str | None = None
    max_cells: int | None = None

    @property
    def is_auto(self) -> bool:
        """Whether the grid is the word ``auto``, which no variable has as its name."""
        names = [variable.name for variable in self.environment.simulator.variables]
        return isinstance(self.grid, str) and self.grid.strip() == "auto" and "auto" not in names

    @property
    def needs_search(self) -> bool:
        """Whether any axis, bound or number of cells is left open."""
        variables = self.environment.simulator.variables
        if self.grid is None:
            listed = all(variable.discrete and variable.low is not None for variable in variables)
            return self.defaults.grid is None and not listed
        if self.is_auto:
            return True
        mappings = self.environment.mappings(self.transform, self.grid)
        sketches = parse_sketch(self.grid, variables + (mappings.outputs if mappings else ()))
        return mappings is None and any(sketch.is_partial for sketch in sketches)

    def problem(self, grid: str | None = None) -> Problem:
        """The problem on this grid; or else on the user's, or else on the preset's."""
        environment = self.environment
        spec = self._spec(next((g for g in (grid, self.grid) if g is not None), self.defaults.grid))
        omitted = start_values(environment.simulator, spec)
        spec = spec.noting(omitted=omitted)
        problem = Problem(environment.simulator, spec, environment.safety, omitted)
        if spec.transform is not None:
            _check_round_trip(problem)
        return _with_outside(problem, self.out_of_bounds or self.defaults.out_of_bounds)

    def _spec(self, text: str | None) -> GridSpec:
        """The shield's spec. The outside is unsafe until `_with_outside` has decided."""
        environment = self.environment
        simulator, options = environment.simulator, environment.options
        variables = simulator.variables
        if text is None:
            text = ", ".join(variable.name for variable in variables)
        mappings = environment.mappings(self.transform, text)
        grid = parse_grid(text, variables + (mappings.outputs if mappings else ()))
        rule = environment.safety.stated or environment.safety.rule
        spec = GridSpec(variables, simulator.actions, grid, "unsafe", mappings, safe=rule).noting(
            model=environment.identity,
            simulator=simulator.way,
            untraced=environment.untraced,
            totals=environment.safety.levels,
            batched=True if options.batched else None,
            domain=None if simulator.domain is None else str(simulator.domain),
        )
        if mappings is not None:
            _check_sides(spec, mappings)
        return remember(spec, safe=options.safe, simulate=options.simulate, state=options.state)


def _with_outside(problem: Problem, rule: str) -> Problem:
    spec = problem.spec
    if require_choice("out_of_bounds", rule, OUT_OF_BOUNDS) == "auto":
        rule, reason = judge_outside(problem)
        spec = spec.noting(out_of_bounds=f"auto chose {rule}: {reason}")
        print(f"Out of bounds: {spec.provenance.out_of_bounds}.", file=sys.stderr)
    spec = replace(spec, outside="safe" if rule == "safe" else "unsafe")
    return replace(problem, spec=spec, must_stay_inside=rule == "error")


def _check_sides(spec: GridSpec, mappings: Mappings) -> None:
    axes = set(spec.grid.names)
    if both := axes & mappings.inverse.keys():
        raise ShieldGymError(
            f"{min(both)} is on the grid, but the inverse transform sets it. Put the transform's "
            f"own variables ({', '.join(mappings.forward)}) on the grid in its place."
        )
    needed = frozenset().union(*(formula.names for formula in mappings.inverse.values()))
    if missing := (needed & mappings.forward.keys()) - axes:
        raise ShieldGymError(f"The inverse transform reads {min(missing)}. Add it to the grid.")


def _check_round_trip(problem: Problem) -> None:
    """Refuse an inverse that is not one: every transition would start from a wrong cell."""
    n_cells = problem.grid.n_cells
    if n_cells >= 2**31:  # The budget refuses it next.
        return
    cells = np.unique(np.random.default_rng(0).integers(n_cells, size=1024))
    samples = sample_cells(problem, cells, np.full_like(lattice(problem, 1), 0.4))
    wrong = np.flatnonzero(problem.cells_of(samples.states) != samples.cells)
    if wrong.size:
        raise ShieldGymError(
            "The inverse transform does not undo the forward one: the state "
            f"({problem.describe(samples.states[:, wrong[0]])}) does not map back to the cell "
            "that it came from. Check both formulas and the grid's bounds."
        )
    starts = problem.simulator.starts.T
    back = problem.states_at(problem.coordinates(starts.copy()))[0]
    if (lost := np.flatnonzero(~np.isclose(back, starts, atol=1e-6).all(axis=0))).size:
        start, other = (problem.describe(states[:, lost[0]]) for states in (starts, back))
        raise ShieldGymError(
            f"The transform loses information: the start state ({start}) comes back as ({other}). "
            "Add a variable that tells them apart."
        )
