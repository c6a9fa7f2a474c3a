"""Looks for leaks in a shield, and says what the search has shown."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.hook import Hook
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.checks import replay as replays
from shieldgym.checks.reality import check_reality
from shieldgym.checks.replay import Transition
from shieldgym.checks.search import Leaks, default_budget, search
from shieldgym.checks.shield_and_model import ShieldAndModel, pair
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.moved import GrownRecord
from shieldgym.rollouts.statistics import clopper_pearson, require_confidence
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.resources import Resources
from shieldgym.shields.base import Shield
from shieldgym.shields.summary import check_words
from shieldgym.tracing.programs.program import NotTraceable

MAX_COUNTEREXAMPLES = 5
_SEEDS_TRIED = 2000
_RISK_STEPS = 200_000
_NO_SEARCH = "whole runs"


@dataclass(frozen=True)
class Counterexample(GrownRecord):
    """A state in a safe cell, and an allowed action, whose successor is not in a safe cell."""

    state: list[float]
    action: int
    """The action's index in a mask."""
    noise: dict[str, float]
    successor: list[float]
    reason: str
    description: str
    replay: str | None
    """Text for ``verify(..., replay=)``; None if no seed made a plain hook repeat the leak."""
    memory: list[float] = field(default_factory=list)
    """What the shield remembered before the step."""


@dataclass(frozen=True)
class Verification(GrownRecord):
    """The result of `verify`. Its fields are also the keys of ``verify --json``."""

    ok: bool
    """Whether the search found no leak, and the reality check no fault."""
    transitions: int
    leaks: int
    counterexamples: list[Counterexample]
    """A few of the leaks, from different cells."""
    uniform_transitions: int
    confidence: float
    leak_interval: tuple[float, float]
    """The Clopper-Pearson interval for the probability that one step from `distribution` leaks."""
    distribution: str
    findings: list[str] = field(default_factory=list)
    """Where the environment itself differs from the model, or its runs are unsafe."""
    check: dict[str, Any] = field(default_factory=dict)
    """The reality check's ``result``, ``runs``, ``steps`` and ``unsafe_runs``."""
    advice: str = ""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        lines = [] if self.distribution == _NO_SEARCH else self._search_lines()
        if self.check:
            lines += [f"Reality check: {check_words(self.check)}."]
        lines += [f"- {finding}" for finding in self.findings]
        return "\n".join([*lines, self.advice]).rstrip()

    def _search_lines(self) -> list[str]:
        if not self.transitions:
            return ["The shield allows no step at all, so there is nothing to verify."]
        tried = f"{self.transitions:,} transition{'s' * (self.transitions > 1)}"
        lines = [f"Found {self.leaks:,} leak{'s' * (self.leaks > 1)} in {tried}."]
        lines = lines if self.leaks else [f"Found no leak in {tried}."]
        for example in self.counterexamples:
            lines.append(f"- {example.description}")
            lines += [f'  --replay "{example.replay}"'] * (example.replay is not None)
        if self.uniform_transitions:
            low, high = self.leak_interval
            lines.append(
                f"With {self.confidence * 100:g}% confidence, one step leaks with a probability "
                f"between {low:.2g} and {high:.2g}, for {self.distribution} "
                f"({self.uniform_transitions:,} such steps)."
            )
        return lines


def verify(
    shield: Shield | PathLike,
    env: Env,
    *,
    budget: int | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    replay: str | None = None,
    safe: SafeOption = None,
    simulate: Hook | None = None,
    batched: bool = False,
    state: StateSource = None,
    allow_mismatch: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> Verification:
    """Search for a state in a safe cell and an allowed action whose successor is not in one.

    It looks hardest at the safe set's border and at extreme noise, and follows each recovery
    plan to its end. Then it runs the reality check. A shield that bounds a risk may leak, so it
    gets only that check, with the whole budget. ``safe`` defaults to the
    shield's own property; the other arguments that are not listed are those of `synthesize`.

    Args:
        shield: A grid or a tree, or its path.
        env: The environment, in any of the three ways in.
        budget: Transitions to try: by default 10,000,000 if compiled, and otherwise 200,000.
        confidence: The level of the interval for the probability of a leak.
        replay: Run only this transition, as a counterexample's ``replay`` gives it.
    """
    require_confidence(confidence)
    subject, environment = pair(shield, env, safe, simulate, batched, state, allow_mismatch)
    seed = require_count("seed", seed, 0)
    budget = None if budget is None else require_count("budget", budget)
    if subject.shield.risk is not None:
        if replay is not None:
            raise ShieldGymError("One step says nothing of a bound on risk. Leave out `replay`.")
        return _of_risk(subject, environment, budget or _RISK_STEPS, confidence, seed)
    if replay is not None:
        example = _replayed(subject, replays.from_text(subject, replay))
        found = [] if example is None else [example]
        return Verification(not found, 1, len(found), found, 0, confidence, (0, 1), "one step")
    resources = Resources(workers, progress=progress)
    result = search(subject, budget or default_budget(subject), (seed, 0), resources)
    report = check_reality(environment, subject.problem, subject.shield, seed)
    leaks, uniform = result.leaks, result.uniform_trials
    distinct = np.sort(np.unique(leaks.cells, return_index=True)[1])[:MAX_COUNTEREXAMPLES]
    return Verification(
        ok=not len(leaks.cells) and not report.findings,
        transitions=result.trials,
        leaks=len(leaks.cells),
        counterexamples=[_counterexample(subject, leaks, index) for index in distinct],
        uniform_transitions=uniform,
        confidence=confidence,
        leak_interval=clopper_pearson(result.uniform_leaks, uniform, confidence)
        if uniform
        else (0, 1),
        distribution=_distribution(subject),
        findings=[finding.message for finding in report.findings],
        check=report.record(),
        advice=_advice(subject, environment, len(leaks.cells))
        if uniform and (len(leaks.cells) or not report.findings)
        else "",
    )


def _of_risk(
    subject: ShieldAndModel, environment: Environment, budget: int, confidence: float, seed: int
) -> Verification:
    report = check_reality(environment, subject.problem, subject.shield, seed, budget)
    record, findings = report.record(), [finding.message for finding in report.findings]
    advice = (
        f"The shield accepts a risk of {subject.shield.risk:g}, so single leaks are no fault and "
        "none was sought. Only too many unsafe runs are, or a step that the model denies."
    )
    steps = record.get("steps", 0)
    return Verification(
        not findings, steps, 0, [], 0, confidence, (0, 1), _NO_SEARCH, findings, record, advice
    )


def _advice(subject: ShieldAndModel, environment: Environment, leaks: int) -> str:
    if not leaks:
        return "This is no proof, and a policy that seeks the border meets leaks more often."
    if subject.shield.spec.provenance.method in ("certified", "exact"):
        return "The shield was proven for another model or rule than this. Synthesise it again."
    try:
        environment.simulator.program()
        if environment.safety.function is not None:
            environment.safety.program()
    except NotTraceable:
        return "`synthesize --refine` repairs leaks."
    return "`synthesize --refine` repairs leaks, and `--certified` rules them out."


def _distribution(subject: ShieldAndModel) -> str:
    problem = subject.problem
    where = (
        "the safe cells" if subject.on_own_grid else f"the safe states within {problem.spec.grid}"
    )
    kinds = [register.kind for register in subject.shield.spec.memory]
    where += " of every state of the monitor" * ("monitor" in kinds)
    plan = " with the plan that follows it" * ("plans" in kinds)
    fixed = ", ".join(f"{name}={value:.6g}" for name, value in problem.omitted.items())
    return (
        f"a state drawn uniformly from {where}{f' (with {fixed})' if fixed else ''}, "
        f"an allowed action drawn uniformly{plan}, and the model's own noise"
    )


def _counterexample(subject: ShieldAndModel, leaks: Leaks, index: int) -> Counterexample:
    _, state, action, noise, successor, unsafe_start, unsafe_end, memory = leaks.at(index)
    # A plain hook's draw cannot be read out, so look for a seed that draws another leak.
    for seed in range(_SEEDS_TRIED) if subject.problem.simulator.noise is None else [None]:
        if example := _replayed(subject, Transition(state, int(action), noise, seed, memory)):
            return example
    why = replays.reason(subject, successor, unsafe_start, unsafe_end)
    return _described(
        subject, Transition(state, int(action), noise, None, memory), successor, why, None
    )


def _replayed(subject: ShieldAndModel, transition: Transition) -> Counterexample | None:
    successor, why = replays.replay(subject, transition)
    if why is None:
        return None
    return _described(subject, transition, successor, why, replays.to_text(subject, transition))


def _described(
    subject: ShieldAndModel, transition: Transition, successor: Any, why: str, replay: str | None
) -> Counterexample:
    problem = subject.problem
    state, action = transition.state, transition.action
    noise = problem.name_noise(transition.noise)
    registers = zip(subject.shield.spec.memory, transition.memory, strict=True)
    held = "".join(f", remembering {register.describe(value)}" for register, value in registers)
    words = (
        f"In ({problem.describe(state)}){held}, action {problem.spec.actions.names[action]} is "
        f"allowed, but it can lead to ({problem.describe(successor)}): {why}."
    )
    return Counterexample(
        state.tolist(),
        action,
        noise,
        successor.tolist(),
        why,
        words,
        replay,
        transition.memory.tolist(),
    )
