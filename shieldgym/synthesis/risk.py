"""The stage behind ``risk=``: from a problem to a shield that bounds the chance of failure."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Floats, Ints
from shieldgym.errors import RiskTooLowError, ShieldGymError, quoted, require_count
from shieldgym.grids.labels import shield_of_labels
from shieldgym.grids.problem import Problem
from shieldgym.grids.risk.chance_model import ChanceModel, chance_model
from shieldgym.grids.risk.prices import Prices
from shieldgym.grids.risk.risk_game import RiskSolution, rounded_up, solve_risk
from shieldgym.grids.risk.sampled_chances import CONFIDENCE
from shieldgym.grids.risk.starts import listed_starts, nearby_cells, start_cells
from shieldgym.rollouts.experiment import step_limit
from shieldgym.shields.budget import Budget, Clock
from shieldgym.shields.grid import GridShield
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import Grid
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.solution import Solution

_REFUSED = {
    "lookahead": "a plan is for failures that can be ruled out",
    "refine": "it rules out every failure that it finds",
    "checkpoint": "it stores no chances",
}
_REMEDIES = {
    "exact": "Raise `risk`, or shorten `horizon`.",
    "certified": "A finer or wider grid may lower it; or raise `risk`, or shorten `horizon`.",
    "statistical": "More `repeats` may lower it; or raise `risk`, or shorten `horizon`.",
}


def with_horizon(request: Request, env: Env) -> Request:
    """The request with ``risk`` checked, and with the time limit as its default ``horizon``."""
    risk, horizon = request.risk, request.horizon
    if risk is None:
        if horizon is not None:
            raise ShieldGymError("`horizon` goes with a bound on risk. Give risk= (--risk) too.")
        return request
    if isinstance(risk, bool) or not isinstance(risk, Real) or not 0 <= risk < 1:
        raise ShieldGymError(
            f"`risk` must be a probability from 0 to below 1, such as 0.01, not {quoted(risk)}."
        )
    others = request.looks_ahead, request.refine, request.checkpoint
    for (name, reason), asked in zip(_REFUSED.items(), others, strict=True):
        if asked:
            raise ShieldGymError(f"`{name}` does not go with `risk`: {reason}. Leave one out.")
    if horizon is None and (horizon := step_limit(env)) is None:
        raise ShieldGymError(
            "A bound on risk is for episodes of some length, and the environment has no time "
            "limit. Give the number of steps, as in horizon=200 (--horizon)."
        )
    return replace(request, risk=float(risk), horizon=require_count("horizon", horizon))


def bound_risk(problem: Problem, request: Request) -> Solution:
    """A permissive shield within the request's risk.

    Raises:
        RiskTooLowError: If there is none on the problem's grid.
    """
    risk, horizon = request.risk, request.horizon
    assert risk is not None
    assert horizon is not None
    starts, model = start_cells(problem), _model(problem, request, risk, horizon)
    game = model.game(request.workers, request.client, request.max_memory, request.progress)
    try:
        solved = solve_risk(game, starts, nearby_cells(problem), risk, horizon)
    except RiskTooLowError as error:
        raise RiskTooLowError(f"{error} {_REMEDIES[model.method]}", error.least_risk) from None
    spec = _spec(model, solved, risk, horizon)
    if isinstance(solved.rules, Prices):
        return Solution(problem, _budget_shield(problem, solved.rules, spec))
    action_sets, labels = _distinct(solved.rules)
    return Solution(problem, shield_of_labels(problem, action_sets != 0, labels, spec))


def _model(problem: Problem, request: Request, risk: float, horizon: int) -> ChanceModel:
    given = {"samples": request.samples, "repeats": request.repeats, "levels": request.noise_levels}
    counts = {key: require_count(key, x) for key, x in given.items() if x is not None}
    sampled = request.certified is False or (
        request.noise == "random" and request.certified == "auto"
    )
    model = chance_model(problem, risk, horizon, sampled, seed=request.seed, **counts)
    if request.certified is True and model.unproven:
        raise ShieldGymError(
            f"Cannot prove a bound on risk: {model.unproven}. Leave out `certified` for a "
            "statistical bound."
        )
    return model


def _spec(model: ChanceModel, solved: RiskSolution, risk: float, horizon: int) -> GridSpec:
    problem = model.problem
    record = {
        "bound": min(rounded_up(solved.bound), risk),
        "asked": risk,
        "least": rounded_up(solved.least),
        "kept": rounded_up(solved.kept),
        "horizon": horizon,
        "outside": problem.spec.outside,
        **({"confidence": CONFIDENCE} if model.method == "statistical" else {}),
    }
    assumptions = model.assumptions()
    if listed_starts(problem) is None:
        assumptions.append(f"episodes start as {len(problem.simulator.starts)} resets did")
    spec = problem.spec.noting(
        method=model.method,
        assumptions=assumptions,
        settings=model.settings,
        unproven=None if problem.spec.provenance.untraced else model.unproven,
        risk=record,
    )
    if spec.outside == "safe" or _covers_all(problem):
        return spec
    # A run that has left the grid may well be safe, and then its mask must not be empty.
    note = "leaving the grid counts as a failure, and every action is allowed outside it"
    return replace(spec, outside="safe").noting(out_of_bounds=note)


def _covers_all(problem: Problem) -> bool:
    """Whether no state is outside the grid."""
    ranges = {v.name: (v.low, v.high) for v in problem.spec.variables if v.discrete}
    return all(ranges.get(a.name) == (a.low, a.high - 1) for a in problem.grid.axes)


def _budget_shield(problem: Problem, rules: Prices, spec: GridSpec) -> GridShield:
    columns = rules.allowed, rules.prices, rules.gains, rules.openings[..., None]
    table, labels = _distinct(np.concatenate(columns, axis=2).reshape(rules.openings.size, -1))
    allowed, prices, gains = np.split(table[:, :-1], 3, axis=1)
    openings = table[:, -1].astype(np.int64)
    budget = Budget(openings, prices.astype(np.int64), gains, rules.most, rules.unit)
    spec, action_sets = replace(spec, memory=(budget,)), allowed != 0
    steps = [
        shield_of_labels(problem, action_sets, own, spec)
        for own in labels.reshape(rules.openings.shape)
    ]
    if len(steps) == 1:
        return steps[0]
    clock, spec = Clock(len(steps)), steps[0].spec
    grid = Grid((clock.axis, *spec.grid.axes))
    spec = replace(spec, grid=grid, memory=(*spec.memory, clock))
    return GridShield(spec, action_sets, np.stack([step.labels for step in steps]))


def _distinct(rows: Any) -> tuple[Floats, Ints]:
    """The distinct rows, and which of them each row is."""
    packed = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, firsts, labels = np.unique(packed, return_index=True, return_inverse=True)
    return np.asarray(rows[firsts], np.float64), labels
