"""The reality check runs the user's environment under a shield, and compares it with the model."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.layers import active_wrappers, is_own_model
from shieldgym.arrays import Bools
from shieldgym.checks.causes import cause_of, wrapper_hiding_end
from shieldgym.checks.comparison import Comparison
from shieldgym.checks.failures import Finding, exits_in, failure_in, leaks_in, omission
from shieldgym.checks.model_runs import model_runs
from shieldgym.checks.real_runs import LONGEST, RealRuns
from shieldgym.checks.step_log import StepLog, judged
from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem
from shieldgym.rollouts.experiment import step_limit
from shieldgym.shields.partition import PartitionShield
from shieldgym.spec.variables import describe_state

_REAL_STEPS, _TABLE_STEPS = 6000, 16_000
_LANES, _MODEL_LENGTH, _PROVEN_LENGTH, _LONGEST = 96, 160, 16, 1000


@dataclass(frozen=True)
class Report:
    findings: list[Finding] = field(default_factory=list)
    runs: StepLog | None = None
    unsafe: Bools | None = None
    """Whether each step of the runs is unsafe."""
    skipped: str | None = None
    """Why there are no runs."""

    def record(self) -> dict[str, Any]:
        """The result in the form that a shield's provenance keeps."""
        if self.runs is None or self.unsafe is None:
            result = {"result": "failed" if self.findings else "not run"}
            return result | ({"reason": self.skipped} if self.skipped else {})
        return {
            "result": "failed" if self.findings else "passed",
            "runs": len(np.unique(self.runs.run)),
            "steps": len(self.runs.run),
            "unsafe_runs": int(self.unsafe.sum()),
        }


def check_reality(
    environment: Environment,
    problem: Problem | None,
    shield: PartitionShield | None,
    seed: int,
    steps: int | None = None,
) -> Report:
    """Run the check. With no shield, every action is tried, and only the model is judged."""
    simulator = environment.simulator
    if not len(simulator.starts):
        return Report(skipped="the environment does not show its state")
    if _is_its_model(environment):
        if shield is None or problem is None:
            return Report(skipped="the environment is its own model")
        return _check_model(environment, problem, shield, seed, steps)
    if finding := other_actions(environment):
        return Report([finding])
    with np.errstate(all="ignore"):  # The user's own runs will warn of those.
        steps = steps or (_TABLE_STEPS if simulator.way == "table" else _REAL_STEPS)
        return _check_copy(environment, problem, shield, seed, steps)


def _is_its_model(environment: Environment) -> bool:
    return environment.simulator.way == "compiled" and is_own_model(environment.real)


def _check_model(
    environment: Environment,
    problem: Problem,
    shield: PartitionShield,
    seed: int,
    steps: int | None,
) -> Report:
    def run(count: int, length: int) -> tuple[StepLog, Bools]:
        played = model_runs(shield, problem, count, length, np.random.default_rng([seed, 2]))
        return judged(played, environment.safety)

    made = shield.spec.provenance
    closed = made.method in ("exact", "certified") and shield.spec.outside == "unsafe"
    length = _PROVEN_LENGTH if closed else _MODEL_LENGTH
    length = min(shield.horizon or length, _LONGEST) if steps or shield.risk else length
    runs, unsafe = run(max(steps // length, 1) if steps else _LANES, length)
    fault = _shield_fault(environment, problem, shield, runs, unsafe, seed)
    longer = min(step_limit(environment.real) or LONGEST, LONGEST)
    if not fault and _trusts_outside(shield) and longer > length and _drifts_outside(runs, length):
        far, harmed = run(_LANES, longer)
        if harmed.any():
            runs, unsafe = far, harmed
            fault = _shield_fault(environment, problem, shield, runs, unsafe, seed)
    return _report(fault, runs, unsafe)


def _drifts_outside(runs: StepLog, length: int) -> bool:
    """Whether a run spent its second half outside the grid, with a variable going one way only.

    Such a run has not yet shown how it comes back.
    """
    late = runs.at(runs.outside & (runs.times >= length // 2))
    moves = np.sign(late.after - late.before).T
    return any((abs(np.bincount(late.run, own)) >= length / 2).any() for own in moves)


def _trusts_outside(shield: PartitionShield) -> bool:
    """Whether it promises "never" on the assumption that runs outside its grid stay safe."""
    return shield.spec.outside == "safe" and shield.risk is None


def _check_copy(
    environment: Environment,
    problem: Problem | None,
    shield: PartitionShield | None,
    seed: int,
    steps: int,
) -> Report:
    try:
        player = RealRuns(environment, shield, seed)
    except ShieldGymError as refusal:
        message = f"The reality check could not run, so only the model was checked. {refusal}"
        return Report([Finding("error", message)])
    played = player.play(steps)
    if isinstance(player.error, NotImplementedError) and not len(played.run):
        return Report(skipped="the environment has no step")
    error, last = player.error, player.last

    def examine(log: StepLog) -> tuple[Finding | None, StepLog, Bools]:
        runs, unsafe = judged(log, environment.safety)
        if shield is not None and shield.takes_ends_as_final:
            runs = runs._replace(allowed=runs.allowed & ~runs.follows(runs.terminated))
        with environment.simulator.seeded([seed, 4]):
            found = _difference(environment, problem, runs, unsafe, seed)
            if problem is not None and shield is not None and found is None:
                found = _shield_fault(environment, problem, shield, runs, unsafe, seed)
        return found, runs, unsafe

    found, runs, unsafe = examine(played)
    if not found and problem is not None and shield is not None and _trusts_outside(shield):
        for log in player.excursions(runs, exits_in(problem, runs), 2 * steps):
            if judged(log, environment.safety)[1].any():
                found, runs, unsafe = examine(log)
                break
    # A run that was already unsafe may well break the environment.
    if error is not None and not found and not unsafe[-1:].any():
        found = _crash(environment, error, last)
    return _report(found, runs, unsafe)


def _report(found: Finding | None, runs: StepLog, unsafe: Bools) -> Report:
    findings = [found] if found else []
    if not len(runs.run):
        return Report(findings, skipped=None if findings else "no start state allows anything")
    return Report(findings, runs, unsafe)


def _difference(
    environment: Environment, problem: Problem | None, runs: StepLog, unsafe: Bools, seed: int
) -> Finding | None:
    simulator = environment.simulator
    grid = None if problem is None else problem.spec.grid
    comparison = Comparison(simulator, environment.safety, grid, seed)
    harmful = leaks_in(runs, unsafe)
    try:
        found = comparison.first_difference(runs, harmful)
        found = found or comparison.first_difference(runs, np.flatnonzero(runs.allowed))
    except ShieldGymError as error:
        return Finding("error", f"The model fails in a state that a real run reached. {error}")
    if found is None:
        return None
    before, after = (
        describe_state(simulator.variables, states[found.row].tolist())
        for states in (runs.before, runs.after)
    )
    harm = f" {_share(runs, unsafe)} were unsafe." if problem and unsafe.any() else ""
    return Finding(
        "differs",
        f"The environment differs from its model: from ({before}), action "
        f"{simulator.actions.names[runs.actions[found.row]]} led to ({after}), but {found.words}."
        f"{harm} {cause_of(environment, runs, found.row, seed)}",
    )


def _shield_fault(
    environment: Environment,
    problem: Problem,
    shield: PartitionShield,
    runs: StepLog,
    unsafe: Bools,
    seed: int,
) -> Finding | None:
    hider_at = functools.partial(wrapper_hiding_end, environment, runs, seed=seed)
    found = omission(problem, shield, runs, unsafe)
    found = found or failure_in(problem, shield, runs, unsafe, hider_at)
    if found is None or not unsafe.any():
        return found
    return Finding(found.kind, f"{_share(runs, unsafe)} were unsafe. {found.message}")


def _share(runs: StepLog, unsafe: Bools) -> str:
    return f"{unsafe.sum()} of {len(np.unique(runs.run))} runs under the shield"


def other_actions(environment: Environment) -> Finding | None:
    """A finding, if a wrapper does not take the actions that the shield is about."""
    space = environment.real.unwrapped.action_space
    actions = environment.simulator.actions.for_env(space)
    for layer in active_wrappers(environment.real)[::-1]:
        if layer.action_space != space and not all(map(layer.action_space.contains, actions)):
            return Finding(
                "differs",
                f"The wrapper {type(layer).__name__} changes actions: it takes "
                f"{layer.action_space}, and the shield is about {space}. Synthesise without it, "
                "and put it outside the shield.",
            )
    return None


def _crash(
    environment: Environment, error: Exception, last: tuple[list[float], int] | None
) -> Finding:
    simulator, where = environment.simulator, "in `reset`"
    if last is not None:
        state = describe_state(simulator.variables, last[0])
        where = f"in state ({state}) with action {simulator.actions.names[last[1]]}"
    text = " ".join(str(error).split()).rstrip(".")
    return Finding(
        "error",
        f"A copy of the environment raised {type(error).__name__} {where}: {text}. The reality "
        "check ended there. Fix that, or pass check=False if only a copy fails.",
    )
