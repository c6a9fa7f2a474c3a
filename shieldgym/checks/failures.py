"""Names the cause of runs that go wrong although the model's steps are right."""

from collections.abc import Callable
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
    ``goal``, ``noise`` and ``starts`` do not."""
    message: str


def leaks_in(runs: StepLog, unsafe: Bools) -> Ints:
    """The rows whose step the shield allowed, and that ended unsafe or with nothing allowed."""
    return np.flatnonzero(runs.allowed & (unsafe | runs.stranded))


def exits_in(problem: Problem, runs: StepLog) -> list[int]:
    """The rows at which runs left the grid and went on: the soonest for each way out."""
    leaves = runs.allowed[:-1] & runs.outside[1:] & (runs.run[:-1] == runs.run[1:])
    rows = np.flatnonzero(leaves)
    rows = rows[np.argsort(runs.times[rows], kind="stable")]
    points = problem.spec.extend(runs.after[rows])[:, list(problem.spec.columns)]
    low, high = problem.spec.grid.table[:, :2].T
    sides = (points >= high) * 1 - (points < low)
    return list(rows[np.unique(sides, axis=0, return_index=True)[1]].tolist())


def failure_in(
    problem: Problem,
    shield: PartitionShield,
    runs: StepLog,
    unsafe: Bools,
    hider_at: Callable[[int], str],
) -> Finding | None:
    """What went wrong, with the cause that the log shows.

    ``hider_at(row)`` names the wrapper that hid the end of the episode in that row.
    """
    past_end = runs.follows(runs.terminated) & shield.takes_ends_as_final
    if shield.risk is not None:
        # Unless the user has called the outside safe, the bound counts leaving as a failure.
        trusts_outside = (shield.spec.provenance.risk or {}).get("outside") == "safe"
        astray = (runs.outside | runs.follows(runs.outside)) & trusts_outside
        if not _exceeds(shield.risk, runs, unsafe):
            return None
        if _exceeds(shield.risk, runs, unsafe & ~past_end & ~astray):
            return Finding(
                "unsafe",
                f"That is too many for a risk of {shield.risk:g}. The chances that the model gives "
                "are not the environment's: correct them.",
            )
        unsafe = unsafe & (past_end | astray)
    elif len(leaks := leaks_in(runs, unsafe)):
        return _leak(problem, shield, runs, unsafe, leaks[unsafe[leaks].argmax()])
    if not unsafe.any():
        return None
    last = int(unsafe.argmax())
    own, end = np.arange(runs.run.searchsorted(runs.run[last]), last + 1), runs.after[last]
    if past_end[last]:
        row = own[runs.terminated[own].argmax()]
        return Finding(
            "unsafe",
            f"{hider_at(row)} hides `terminated`: the environment ended a run in "
            f"({problem.describe(runs.after[row])}), and it went on to ({problem.describe(end)}). "
            "The shield takes an end as final, and covers no step after it. Remove that wrapper, "
            "or synthesise for an environment that does not end there.",
        )
    if not runs.outside[own].any() or shield.spec.outside != "safe":
        message = "A run went on from a state in which the shield allows nothing, and reached"
        return Finding("unsafe", f"{message} ({problem.describe(end)}).")
    # This is the first step of the run's last stay outside the grid.
    row = own[runs.outside[own] & ~np.append(False, runs.outside[own[:-1]])][-1]
    how = "A run began outside the grid"
    if row > own[0]:
        how = f"One left the grid: {_step_words(problem, runs, row - 1)}"
    return Finding(
        "unsafe",
        f"{how}. There out_of_bounds='safe' allows everything, and it went on to "
        f"({problem.describe(end)}). {_bound_remedy(problem, runs.before[row])}, or use "
        "out_of_bounds='unsafe'.",
    )


def _leak(
    problem: Problem, shield: PartitionShield, runs: StepLog, unsafe: Bools, row: int
) -> Finding:
    end = "breaks the rule" if unsafe[row] else "allows nothing"
    if np.isnan(runs.after[row]).any():
        end = "has a NaN"
    elif not unsafe[row] and problem.spec.cells_at(runs.after[row][None])[0] < 0:
        end = "is outside the grid"
    remedy = _leak_remedy(problem, shield, runs.before[row])
    step = _step_words(problem, runs, row)
    return Finding("leak", f"The shield leaks: {step}, which {end}. {remedy}")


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
        after, reward, ended, _, info = step_each(stepper(simulator), states, actions, noise)
    widths = np.array([[axis.granularity] for axis in spec.grid.axes])
    places = problem.coordinates(after)[list(spec.columns)] / widths
    return places, problem.safety.of_steps(after, reward, ended, info)


def _exceeds(bound: float, runs: StepLog, unsafe: Bools) -> bool:
    """Whether too many runs failed to be explained by chance."""
    failed, count = int(unsafe.sum()), len(np.unique(runs.run))
    return failed > bound * count and clopper_pearson(failed, count, _SURE)[0] > bound


def _step_words(problem: Problem, runs: StepLog, row: int) -> str:
    action = problem.spec.actions.names[runs.actions[row]]
    before, after = problem.describe(runs.before[row]), problem.describe(runs.after[row])
    return f"from ({before}), the allowed action {action} led to ({after})"


def _leak_remedy(problem: Problem, shield: PartitionShield, before: Floats) -> str:
    """The cause of a leak from a state, and a remedy that is not already in force."""
    made, simulator = shield.spec.provenance, problem.simulator
    noise, domain = simulator.noise, simulator.domain
    if domain is not None and not np.all(domain(simulator.named(before[:, None]))):
        return f"The shield assumes the domain `{domain}`, which that state is not in. Widen it."
    if made.method in ("certified", "exact"):
        return "An assumption of the shield does not hold here: `shieldgym info` lists them."
    if any(isinstance(variable, Normal) for variable in noise or ()):
        return "No shield is safe against all of normal noise. Bound the chance with risk=."
    refine = "a larger number for `refine`" if made.method == "refined" else "refine=True"
    if noise and (made.settings or {}).get("noise") == "random":
        return f"Random samples missed that outcome. Use noise='systematic', or {refine}."
    more = "samples or repeats" if noise is None else "samples"
    return f"The samples missed that outcome. Use {refine}, or more {more}."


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
