"""Looks for leaks in a shield, and says what the search has shown."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.hook import Hook
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.checks.counterexamples import Counterexample, counterexample_of, replayed
from shieldgym.checks.leak_search import default_budget, search
from shieldgym.checks.product_search import pair_parts
from shieldgym.checks.reality import Report, check_reality
from shieldgym.checks.shield_and_model import ShieldAndModel, pair_with_model
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.moved import GrownRecord
from shieldgym.predictive.rollouts import Rollouts, run_rollouts
from shieldgym.predictive.shield import PredictiveShield
from shieldgym.rollouts.statistics import clopper_pearson, require_confidence
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.resources import Resources
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.shields.product import ProductShield
from shieldgym.shields.summary import check_words
from shieldgym.tracing.programs.program import NotTraceable

MAX_COUNTEREXAMPLES = 5
_RISK_STEPS = 200_000
_NO_SEARCH = "whole runs"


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

    A `ProductShield` is searched part by part, by real steps of the whole environment.
    A `PredictiveShield` gets whole runs of random and stubborn agents, for ``budget`` steps in all:
    by default 10,000.

    Args:
        shield: A shield, or its path.
        env: The environment, as `synthesize` takes it.
        budget: Transitions to try: by default 10,000,000 if compiled, and otherwise 200,000.
        confidence: The level of the interval for the probability of a leak.
        replay: Run only this transition, as a counterexample's ``replay`` gives it.
    """
    require_confidence(confidence)
    seed = require_count("seed", seed, 0)
    budget = None if budget is None else require_count("budget", budget)
    if isinstance(shield := as_shield(shield), PredictiveShield):
        if replay is not None or simulate is not None:
            raise ShieldGymError(
                "A PredictiveShield is verified by whole runs of the environment itself. Leave out "
                "`replay` and `simulate`."
            )
        options = {"safe": safe, "state": state, "allow_mismatch": allow_mismatch}
        return _of_plans(run_rollouts(env, shield, budget, seed, **options), confidence)
    if isinstance(shield, ProductShield):
        if replay is not None or safe is not None:
            raise ShieldGymError(
                "Each part of a ProductShield is verified against its own share of the rule. Leave "
                "out `replay` and `safe`; `evaluate` judges runs by any rule."
            )
        pairs, report = pair_parts(shield, env, simulate, batched, state, allow_mismatch, seed)
        resources = Resources(workers, progress=progress)
        return _of_parts(pairs, report, budget, confidence, seed, resources)
    paired, environment = pair_with_model(
        shield, env, safe, simulate, batched, state, allow_mismatch
    )
    if paired.shield.risk is not None:
        if replay is not None:
            raise ShieldGymError("One step says nothing of a bound on risk. Leave out `replay`.")
        return _of_risk(paired, environment, budget or _RISK_STEPS, confidence, seed)
    if replay is not None:
        example = replayed(paired, replay)
        found = [] if example is None else [example]
        return Verification(not found, 1, len(found), found, 0, confidence, (0, 1), "one step")
    resources = Resources(workers, progress=progress)
    result = search(paired, budget or default_budget(paired), (seed, 0), resources)
    report = check_reality(environment, paired.problem, paired.shield, seed)
    leaks, uniform = result.leaks, result.uniform_steps
    distinct = np.sort(np.unique(leaks.cells, return_index=True)[1])[:MAX_COUNTEREXAMPLES]
    return Verification(
        ok=not len(leaks.cells) and not report.findings,
        transitions=result.steps,
        leaks=len(leaks.cells),
        counterexamples=[counterexample_of(paired, leaks.at(index)) for index in distinct],
        uniform_transitions=uniform,
        confidence=confidence,
        leak_interval=clopper_pearson(result.uniform_leaks, uniform, confidence)
        if uniform
        else (0, 1),
        distribution=_distribution(paired),
        findings=[finding.message for finding in report.findings],
        check=report.record(),
        advice=_advice(paired, environment, len(leaks.cells))
        if uniform and (len(leaks.cells) or not report.findings)
        else "",
    )


def _of_risk(
    paired: ShieldAndModel, environment: Environment, budget: int, confidence: float, seed: int
) -> Verification:
    report = check_reality(environment, paired.problem, paired.shield, seed, budget)
    record, findings = report.record(), [finding.message for finding in report.findings]
    advice = (
        f"The shield accepts a risk of {paired.shield.risk:g}, so single leaks are no fault and "
        "none was sought. Only too many unsafe runs are, or a step that the model denies."
    )
    steps = record.get("steps", 0)
    return Verification(
        not findings, steps, 0, [], 0, confidence, (0, 1), _NO_SEARCH, findings, record, advice
    )


def _of_parts(
    pairs: list[ShieldAndModel],
    report: Report,
    budget: int | None,
    confidence: float,
    seed: int,
    resources: Resources,
) -> Verification:
    """The parts share the budget equally."""
    share = max((budget or default_budget(pairs[0])) // len(pairs), 1)
    results = [search(own, share, (seed, index), resources) for index, own in enumerate(pairs)]
    examples = [
        replace(counterexample_of(own, result.leaks.at(0)), replay=None)
        for own, result in zip(pairs, results, strict=True)
        if len(result.leaks.cells)
    ]
    uniform, leaked = (sum(getattr(x, f"uniform_{n}") for x in results) for n in ("steps", "leaks"))
    return Verification(
        ok=not examples and not report.findings,
        transitions=sum(result.steps for result in results),
        leaks=sum(len(result.leaks.cells) for result in results),
        counterexamples=examples[:MAX_COUNTEREXAMPLES],
        uniform_transitions=uniform,
        confidence=confidence,
        leak_interval=clopper_pearson(leaked, uniform, confidence) if uniform else (0, 1),
        distribution="one of the parts, in a state drawn uniformly from its safe cells, with an "
        "allowed action drawn uniformly, and the model's own noise",
        findings=[finding.message for finding in report.findings],
        check=report.record(),
        advice="Synthesise the shield again for this model." if examples else "This is no proof.",
    )


def _of_plans(rollouts: Rollouts, confidence: float) -> Verification:
    """A leak is a run that breaks the rule, and so the interval is that of a whole run."""
    low, high = interval = clopper_pearson(rollouts.unsafe_runs, rollouts.runs, confidence)
    advice = (
        f"With {confidence * 100:g}% confidence, such a run is unsafe with a probability between "
        f"{low:.2g} and {high:.2g}. This is no proof."
    )
    counts: tuple[Any, ...]
    counts = rollouts.steps, rollouts.unsafe_runs, [], 0, confidence, interval, _NO_SEARCH
    return Verification(
        not rollouts.findings, *counts, rollouts.findings, rollouts.record(), advice
    )


def _advice(paired: ShieldAndModel, environment: Environment, leaks: int) -> str:
    if not leaks:
        return "This is no proof, and a policy that seeks the border meets leaks more often."
    if paired.shield.spec.provenance.method in ("certified", "exact"):
        return "The shield was proven for another model or rule than this. Synthesise it again."
    try:
        environment.simulator.program()
        if environment.safety.function is not None:
            environment.safety.program()
    except NotTraceable:
        return "`synthesize --refine` repairs leaks."
    return "`synthesize --refine` repairs leaks, and `--certified` rules them out."


def _distribution(paired: ShieldAndModel) -> str:
    problem = paired.problem
    where = (
        "the safe cells" if paired.on_own_grid else f"the safe states within {problem.spec.grid}"
    )
    kinds = [register.kind for register in paired.shield.spec.memory]
    where += " of every state of the monitor" * ("monitor" in kinds)
    plan = " with the plan that follows it" * ("plans" in kinds)
    fixed = ", ".join(f"{name}={value:.6g}" for name, value in problem.omitted.items())
    return (
        f"a state drawn uniformly from {where}{f' (with {fixed})' if fixed else ''}, "
        f"an allowed action drawn uniformly{plan}, and the model's own noise"
    )
