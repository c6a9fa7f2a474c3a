"""Chooses between a grid shield and a predictive one."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from shieldgym.adapters.engine_state import ENGINE
from shieldgym.adapters.layers import Env
from shieldgym.adapters.simulator_choice import ModelOptions, find_hook
from shieldgym.errors import NoGrid, ShieldGymError, quoted
from shieldgym.grids.budget import TooLarge
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import has_disturbance
from shieldgym.predictive.build import PredictiveOptions, ShieldCandidate, candidate_shield
from shieldgym.shields.base import Shield
from shieldgym.synthesis.briefing import Briefing
from shieldgym.synthesis.by_parts import Job, solve_by_parts
from shieldgym.synthesis.grid_search.redrawn import MOST_REDRAWN
from shieldgym.synthesis.grid_search.search import MOST_AXES, REALLY_LOST, real_axes, redrawn_axes
from shieldgym.synthesis.last_check import check_and_repair, checked_shield
from shieldgym.synthesis.model_choice import solve_on_a_grid, warn_of_hidden_state
from shieldgym.synthesis.next_try import Call
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solver
from shieldgym.tracing.slots import REDRAWN

GridJob = Callable[[], tuple[ProblemStatement, Solver]]
"""Reads the environment for a grid, which may fail where a predictive shield would not."""
_MISSES_STARTS = "no grid that was tried holds every start state"


def choose_kind(predictive: object, options: PredictiveOptions, of_grids: Mapping[str, Any]) -> Any:
    """True, False or ``"auto"``, as the arguments settle it. ``of_grids`` are given if not None."""
    if not isinstance(predictive, bool) and predictive != "auto":
        raise ShieldGymError(
            f"`predictive` must be True, False or 'auto', not {quoted(predictive)}."
        )
    for_grid = [name for name, value in of_grids.items() if value is not None]
    for_plans = [name for name in ("backup", "policy") if getattr(options, name) is not None]
    if isinstance(predictive, bool):
        (for_plans if predictive else for_grid).append(f"predictive={predictive}")
    if for_grid and for_plans:
        raise ShieldGymError(
            f"`{for_grid[0]}` is for a grid shield, and `{for_plans[0]}` for a predictive one. "
            "Leave one of them out."
        ).advising(**{for_plans[0].partition("=")[0]: "auto" if predictive is True else None})
    return bool(for_plans) if for_grid or for_plans else "auto"


def strongest_shield(
    env: Env,
    model: ModelOptions,
    options: PredictiveOptions,
    kind: Any,
    grid_job: GridJob,
    part_job: Job | None,
    call: Call,
) -> Shield:
    """A grid shield if one holds the starts, or else a predictive one if that does.

    Where neither does, it is whichever can be made, with its warnings. ``model`` has been
    completed by `with_state`. With a ``part_job``, independent parts get a grid each.
    """
    briefing, refusal, attempted = Briefing(env, model, options.progress), None, False
    reason = _why_no_grid(env, model) if kind == "auto" else None
    if reason := "it was asked for" if kind is True else reason:
        briefing.predictive(reason)
        return candidate_shield(env, model, options, reason).taken()
    if not isinstance(env.unwrapped, CompiledModel):
        briefing.grid()  # Tracing may take long, so this does not wait for the options' checks.

    def attempt(reason: str) -> ShieldCandidate | None:
        nonlocal refusal, attempted
        attempted = True
        briefing.predictive(reason)
        try:
            return candidate_shield(env, model, options, reason)
        except ShieldGymError as error:
            refusal = error
            return None

    def better(reason: str) -> ShieldCandidate | None:
        """One that may replace a grid shield, since there is nothing to warn of."""
        found = attempt(reason)
        return found if found and not found.findings else None

    may_turn = kind == "auto"
    if part_job is not None and (product := solve_by_parts(env, model, part_job)) is not None:
        falls_short = may_turn and product.joint.are_listed and not product.holds_starts
        if falls_short and (found := better(f"{_MISSES_STARTS} of a part")):
            return found.taken()
        return product.checked(options.check, options.seed)
    try:
        statement, solver = grid_job()
    except NoGrid as error:
        if not may_turn:
            raise
        briefing.predictive(error.reason)
        return candidate_shield(env, model, options, error.reason).taken()
    may_turn = statement.needs_search and may_turn
    briefing.grid()
    if may_turn and (reason := _why_no_search(statement, solver)) and (found := attempt(reason)):
        return found.taken()
    may_turn = may_turn and refusal is None
    warn_of_hidden_state(statement.environment, solver)
    try:
        environment, solution = solve_on_a_grid(statement, solver)
    except TooLarge as error:
        if may_turn and (found := attempt("even the coarsest grid is too large")):
            return found.taken()
        raise refusal or error from None
    except ShieldGymError:
        has_clock = statement.environment.options.clocks  # Its axis may outrun a series.
        if may_turn and has_clock and (found := attempt("a step fails in a state of the grid")):
            return found.taken()
        raise
    stopped = (solution.shield.spec.provenance.grid_search or {}).get("stopped")
    # A start that is lost to the worst of a range need not be lost to the real series.
    by_range = has_disturbance(environment.simulator.noise)
    falls_short = not solution.holds_starts and (by_range or stopped != REALLY_LOST)
    if may_turn and falls_short and (found := better(_MISSES_STARTS)):
        return found.taken()
    checked = check_and_repair(environment, solution, options.seed) if options.check else None
    is_guess = environment.simulator.way == "step" and statement.defaults.grid is None
    may_turn = kind == "auto" and is_guess and not attempted
    has_failed = checked is not None and checked.has_failed
    if may_turn and has_failed and (found := better("real runs under the grid shield were unsafe")):
        return found.taken()
    if not solution.holds_starts:
        solution = replace(solution, next_try=call.after_lost_starts(solution))
    return checked_shield(environment, solution, checked)


def _why_no_grid(env: Env, model: ModelOptions) -> str | None:
    """A clause, if no grid shield can be made at all."""
    if isinstance(model.state, tuple) and ENGINE in model.state and not find_hook(env)[1]:
        return "the state is in a physics engine"
    return None


def _why_no_search(statement: ProblemStatement, solver: Solver) -> str | None:
    """A clause, if a search for a grid would be in vain."""
    if not statement.environment.options.complete:
        return "the state that can be set does not decide the next step"
    if statement.environment.untraced and (clocks := statement.environment.options.clocks):
        return f"the step reads the clock `{clocks[0]}`, and cannot be traced"
    if REDRAWN in (statement.environment.untraced or ""):
        return "a step depends on something outside the state that each reset draws anew"
    if (count := redrawn_axes(statement, solver)) > MOST_REDRAWN:
        return f"safety depends on {count} numbers that each reset draws anew"
    if (count := real_axes(statement, solver)) > MOST_AXES:
        return f"a grid would need {count} real axes"
    return None
