"""Builds the shield for ``risk=``, which bounds the probability of an unsafe episode."""

from dataclasses import dataclass, replace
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
from shieldgym.grids.risk.starts import as_ranges, listed_starts, nearby_cells, start_cells
from shieldgym.grids.sampling.options import SamplingOptions
from shieldgym.rollouts.experiment import step_limit
from shieldgym.runtime.resources import Resources
from shieldgym.shields.budget import Budget, Clock
from shieldgym.shields.grid import GridShield
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import Grid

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


@dataclass(frozen=True)
class RiskBound:
    """The greatest probability that an episode of ``horizon`` steps may be unsafe."""

    risk: float
    horizon: int

    @staticmethod
    def refuse(**options: object) -> None:
        """Raise an error if any of these options, which a bound cannot go with, is set."""
        for name, reason in _REFUSED.items():
            if options[name]:
                raise ShieldGymError(
                    f"`{name}` does not go with `risk`: {reason}. Leave one out."
                ).advising(**{name: False if name == "refine" else None})


def risk_bound(risk: float | None, horizon: int | None, env: Env) -> RiskBound | None:
    """The bound that the user asked for, if any. The default horizon is the time limit."""
    if risk is None:
        if horizon is not None:
            raise ShieldGymError(
                "`horizon` goes with a bound on risk. Give risk= (--risk) too."
            ).advising(risk=0.01)
        return None
    if isinstance(risk, bool) or not isinstance(risk, Real) or not 0 <= risk < 1:
        raise ShieldGymError(
            f"`risk` must be a probability from 0 to below 1, such as 0.01, not {quoted(risk)}."
        )
    if horizon is None and (horizon := step_limit(env)) is None:
        raise ShieldGymError(
            "A bound on risk is for episodes of some length, and the environment has no time "
            "limit. Give the number of steps, as in horizon=200 (--horizon)."
        ).advising(horizon=200)
    return RiskBound(float(risk), require_count("horizon", horizon))


def risk_shield(
    problem: Problem,
    bound: RiskBound,
    certified: bool | str,
    sampling: SamplingOptions,
    resources: Resources,
) -> GridShield:
    """A permissive shield that keeps the bound.

    Raises:
        RiskTooLowError: If there is none on the problem's grid.
    """
    for axis in problem.grid.open_axes:
        raise ShieldGymError(
            f"The open axis {axis} does not go with `risk`. Close it, with bounds that runs do "
            "not pass within the horizon."
        ).advising(grid="auto")
    risk, horizon, starts = bound.risk, bound.horizon, start_cells(problem)
    sampled = certified is False or (sampling.noise == "random" and certified == "auto")
    model = chance_model(problem, risk, horizon, sampled, sampling)
    if certified is True and model.unproven:
        raise ShieldGymError(
            f"Cannot prove a bound on risk: {model.unproven}. Leave out `certified` for a "
            "statistical bound."
        ).advising(certified="auto")
    try:
        solved = solve_risk(model.game(resources), starts, nearby_cells(problem), risk, horizon)
    except RiskTooLowError as error:
        raise RiskTooLowError(f"{error} {_REMEDIES[model.method]}", error.least_risk) from None
    spec = _spec(model, solved, risk, horizon)
    if isinstance(solved.rules, Prices):
        return _budget_shield(problem, solved.rules, spec)
    action_sets, labels = _distinct(solved.rules)
    return shield_of_labels(problem, action_sets != 0, labels, spec)


def _spec(model: ChanceModel, solved: RiskSolution, risk: float, horizon: int) -> GridSpec:
    problem = model.problem
    record = {
        "bound": min(rounded_up(solved.bound), risk),
        "asked": risk,
        "least": rounded_up(solved.least),
        "kept": rounded_up(solved.kept),
        "horizon": horizon,
        "starts": as_ranges(problem, solved.starts),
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
