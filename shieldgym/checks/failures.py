"""Names the cause of runs that go wrong although the model's steps are right."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.small_batches import step_each, stepper
from shieldgym.checks.step_log import StepLog
from shieldgym.grids.problem import Problem
from shieldgym.models.noise import Normal, draw
from shieldgym.rollouts.statistics import clopper_pearson
from shieldgym.shields.partition import PartitionShield

_STEPS_TRIED = 48
_SURE = 1 - 1e-6


class Finding(NamedTuple):
    kind: str
    """``differs``, ``omitted``, ``unsafe``, ``leak`` or ``error`` fail the check. ``useless``,
    ``goal`` and ``starts`` do not."""
    message: str


def leaks_in(runs: StepLog, unsafe: Bools) -> Ints:
    """The rows whose step the shield allowed, and that ended unsafe or with nothing allowed."""
    return np.flatnonzero(runs.allowed & (unsafe | runs.stranded))


def failure_in(
    problem: Problem, shield: PartitionShield, runs: StepLog, unsafe: Bools
) -> Finding | None:
    """A leak, or else a run that became unsafe by way of the outside."""
    if shield.risk is not None:
        return _excess(shield.risk, runs, unsafe)
    if len(leaks := leaks_in(runs, unsafe)):
        row = leaks[unsafe[leaks].argmax()]
        end = "breaks the rule" if unsafe[row] else "allows nothing"
        return Finding(
            "leak",
            f"The shield leaks: {_step_words(problem, runs, row)}, which {end}. "
            + _leak_remedy(problem, shield),
        )
    if not unsafe.any():
        return None
    last = int(unsafe.argmax())
    exits = np.flatnonzero(runs.allowed[:last] & (runs.run[:last] == runs.run[last]))
    how = "A run began outside the grid"
    state = runs.before[runs.run.searchsorted(runs.run[last])]
    if len(exits):
        how, state = (
            f"One left the grid: {_step_words(problem, runs, exits[-1])}",
            runs.after[exits[-1]],
        )
    return Finding(
        "unsafe",
        f"{how}. There out_of_bounds='safe' allows everything, and it went on to "
        f"({problem.describe(runs.after[last])}). {_bound_remedy(problem, state)}, or use "
        "out_of_bounds='unsafe'.",
    )


def omission(
    problem: Problem, shield: PartitionShield, runs: StepLog, unsafe: Bools
) -> Finding | None:
    """A variable that the grid omits, whose real value moves a successor or changes a verdict.

    It counts at a leak if it moves the successor at all, and elsewhere if by more than a cell.
    """
    spec, proven = problem.spec, shield.spec.provenance.method == "certified"
    rows, leaks = np.flatnonzero(runs.allowed), leaks_in(runs, unsafe)[:_STEPS_TRIED]
    if proven or not len(rows):
        return None
    leaks = leaks if shield.risk is None else leaks[:0]
    for name, assumed in problem.omitted.items():
        column = spec.names.index(name)
        away = np.argsort(-np.abs(runs.before[rows, column] - assumed), kind="stable")
        tried = np.concatenate([leaks, rows[away[:_STEPS_TRIED]]])
        real = runs.before[tried].T.copy()
        modelled = real.copy()
        modelled[column] = assumed
        (one, safe), (other, also_safe) = (
            _in_cells(problem, states, runs.actions[tried]) for states in (real, modelled)
        )
        moved = np.abs(one - other).max(axis=0)
        matters = (moved > np.where(np.arange(len(tried)) < len(leaks), 0.01, 0.999)) | (
            also_safe & ~safe
        )
        if matters.any():
            row = tried[matters.argmax()]
            return Finding(
                "omitted",
                f"The grid omits {name}, but it matters: {_step_words(problem, runs, row)}, and "
                f"the shield assumes the step that {name}={assumed:.6g} gives. Add {name} to the "
                "grid.",
            )
    return None


def _in_cells(problem: Problem, states: Floats, actions: Ints) -> tuple[Floats, Bools]:
    """Successors in widths of a cell, and which steps are safe, under the same noise each time."""
    simulator, spec = problem.simulator, problem.spec
    noise = draw(simulator.noise or (), np.random.default_rng(0), len(actions))
    with simulator.seeded([0]):
        after, reward, ended, _ = step_each(stepper(simulator), states, actions, noise)
    widths = np.array([[axis.granularity] for axis in spec.grid.axes])
    places = problem.coordinates(after)[list(spec.columns)] / widths
    return places, problem.safety.of_steps(after, reward, ended)


def _excess(bound: float, runs: StepLog, unsafe: Bools) -> Finding | None:
    failed, count = int(unsafe.sum()), len(np.unique(runs.run))
    if failed <= bound * count or clopper_pearson(failed, count, _SURE)[0] <= bound:
        return None
    return Finding(
        "unsafe",
        f"That is too many for a risk of {bound:g}. The chances that the model gives are not the "
        "environment's: correct them.",
    )


def _step_words(problem: Problem, runs: StepLog, row: int) -> str:
    action = problem.spec.actions.names[runs.actions[row]]
    before, after = problem.describe(runs.before[row]), problem.describe(runs.after[row])
    return f"from ({before}), the allowed action {action} led to ({after})"


def _leak_remedy(problem: Problem, shield: PartitionShield) -> str:
    made, noise = shield.spec.provenance, problem.simulator.noise
    if made.method in ("certified", "exact"):
        return "An assumption of the shield does not hold here: `shieldgym info` lists them."
    if any(isinstance(variable, Normal) for variable in noise or ()):
        return "No shield is safe against all of normal noise. Bound the chance with risk=."
    if noise and (made.settings or {}).get("noise") == "random":
        return "Random samples missed that outcome. Use noise='systematic', or refine=True."
    more = "samples or repeats" if noise is None else "samples"
    return f"The samples missed that outcome. Use refine=True, or more {more}."


def _bound_remedy(problem: Problem, state: Floats) -> str:
    spec = problem.spec
    point = spec.extend(state[None])[0]
    for column, axis in zip(spec.columns, spec.grid.axes, strict=True):
        if point[column] == axis.high and not (axis.periodic or axis.integer):
            return (
                f"A grid excludes its upper bound, so raise that of {axis.name} past {axis.high:g}"
            )
        if not axis.periodic and not axis.low <= point[column] < axis.high:
            return f"Widen the bounds of {axis.name}"
    return "Widen the bounds"
