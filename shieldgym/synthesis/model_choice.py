"""Chooses between tracing an environment and stepping it, and solves on a grid with either."""

import contextlib
import sys
import warnings
from dataclasses import replace

from shieldgym.adapters.environment import Environment, read_environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.errors import RiskTooLowError, ShieldGymError, ShieldGymWarning
from shieldgym.grids.checkpoint import OtherJob
from shieldgym.grids.problem import BadStep
from shieldgym.synthesis.grid_needs import ready_for_a_grid
from shieldgym.synthesis.grid_search.diagnosis import diagnosed
from shieldgym.synthesis.grid_search.search import search_grid
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solution, Solver
from shieldgym.tracing.slots import HIDDEN_STATE


def read_model(
    env: Env, options: ModelOptions, needs_trace: bool, wants_samples: bool, explains: bool
) -> Environment:
    """Trace the step, unless samples are wanted. If that fails and it ``explains``, say why."""
    traced = needs_trace or not wants_samples
    environment = read_environment(env, replace(options, traced=traced))
    if not traced and (environment.simulator.actions.ranges or environment.safety.totals):
        environment = read_environment(env, replace(options, traced=True))
    environment = ready_for_a_grid(environment)
    if (reason := environment.untraced) and explains and HIDDEN_STATE not in reason:
        print(_stepped(environment), file=sys.stderr)
    return environment


def warn_of_hidden_state(environment: Environment, solver: Solver) -> None:
    """Call it once a grid has been chosen, since hidden state does a predictive shield no harm."""
    explains = solver.certified == "auto" and solver.depth == 1
    if explains and HIDDEN_STATE in (environment.untraced or ""):
        remedy = "Add it to state= and to the grid."
        warnings.warn(f"{_stepped(environment)} {remedy}", ShieldGymWarning, stacklevel=4)


def solve_on_a_grid(statement: ProblemStatement, solver: Solver) -> tuple[Environment, Solution]:
    """The solution, and the environment as it was read for it.

    A clock or a parameter that was left out of the state becomes an axis after all, if that is what
    it takes to hold the starts.
    """
    try:
        environment, solution = _traced_or_stepped(statement, solver)
    except RiskTooLowError:
        if (fuller := _with_all_axes(statement, solver)) is None:
            raise
        return fuller
    fuller = None if solution.holds_starts else _with_all_axes(statement, solver)
    return fuller or (environment, solution)


def _with_all_axes(
    statement: ProblemStatement, solver: Solver
) -> tuple[Environment, Solution] | None:
    options = statement.environment.with_all_axes
    if options is not None and (statement.grid is None or statement.is_auto):
        with contextlib.suppress(ShieldGymError):  # A series may be too short for a clock's axis.
            environment = ready_for_a_grid(
                ready_for_a_grid(read_environment(statement.environment.real, options))
            )
            if environment.untraced is None:
                solution = _solve(replace(statement, environment=environment), solver)
                return (environment, solution) if solution.holds_starts else None
    return None


def _traced_or_stepped(statement: ProblemStatement, solver: Solver) -> tuple[Environment, Solution]:
    """Solve with the trace, or else by stepping.

    A trace meets extremes of the noise that steps may miss, and has checkpoints of its own.
    Neither may turn a call that works by stepping into an error.
    """
    environment, sampling = statement.environment, solver.sampling
    has_ranges = environment.simulator.actions.ranges is not None
    if has_ranges and solver.bound is not None:
        raise ShieldGymError(
            "A bound on `risk` cannot cover a continuous action. Pick a finite set of actions, as "
            "in actions=[-1, 0, 1] (--actions '-1,0,1')."
        )
    try:
        return environment, _solve(statement, solver)
    except (BadStep, OtherJob) as error:
        swept = sampling.noise == "systematic" or sampling.noise_levels is not None
        needs_trace = swept or has_ranges or solver.needs_proof or solver.bound is not None
        needs_trace |= environment.with_all_axes is not None  # Steps would need the whole state.
        if environment.stepped is environment.simulator or needs_trace:
            raise
        if isinstance(error, OtherJob):
            reason = "the checkpoint was begun by stepping"
        elif environment.simulator.noise:
            reason = f"a rare draw goes wrong. {str(error).rstrip('.')}"
            solver = replace(solver, resources=replace(solver.resources, checkpoint=None))
        else:
            raise
        environment = replace(environment, simulator=environment.stepped, untraced=reason)
        try:
            solution = _solve(replace(statement, environment=environment), solver)
        except (BadStep, OtherJob):
            raise error from None
    return environment, solution.warning(_stepped(environment))


def _solve(statement: ProblemStatement, solver: Solver) -> Solution:
    if statement.needs_search:
        return search_grid(statement, solver)
    proof_by_default = statement.grid is not None or statement.defaults.certified
    return diagnosed(statement, solver, solver.solve(statement.problem(), proof_by_default))


def _stepped(environment: Environment) -> str:
    name = environment.identity["name"]
    return f"{name} is stepped, and nothing is proven: {environment.untraced}."
