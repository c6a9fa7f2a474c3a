"""Looks for leaks in a shield, and says what the search has shown."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from shieldgym.checks import replay as replays
from shieldgym.checks.replay import Transition
from shieldgym.checks.search import Leaks, default_budget, search
from shieldgym.checks.subject import Subject
from shieldgym.errors import require_count
from shieldgym.evaluation.statistics import clopper_pearson, require_confidence
from shieldgym.reading.hook import Hook
from shieldgym.reading.layers import Env
from shieldgym.reading.safety import SafeOption
from shieldgym.reading.state import StateSource
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield

MAX_COUNTEREXAMPLES = 5
_SEEDS_TRIED = 2000


@dataclass(frozen=True)
class Counterexample:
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


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. Its fields are also the keys of ``verify --json``."""

    ok: bool
    """Whether the search found no leak."""
    transitions: int
    leaks: int
    counterexamples: list[Counterexample]
    """A few of the leaks, from different cells."""
    uniform_transitions: int
    confidence: float
    leak_interval: tuple[float, float]
    """The Clopper-Pearson interval for the probability that one step from `distribution` leaks."""
    distribution: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        if not self.transitions:
            return "The shield allows no step at all, so there is nothing to verify."
        tried = f"{self.transitions:,} transition{'s' * (self.transitions > 1)}"
        lines = [f"Found {self.leaks:,} leak{'s' * (self.leaks > 1)} in {tried}."]
        lines = [f"Found no leak in {tried}."] if self.ok else lines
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
            lines.append(
                "This is no proof, and a policy that seeks the border meets leaks more often."
                if self.ok
                else "`synthesize --refine` repairs leaks, and `--certified` rules them out."
            )
        return "\n".join(lines)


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

    It looks hardest at the safe set's border and at extreme noise. ``safe`` defaults to the
    shield's own property; the other arguments that are not listed are those of `synthesize`.

    Args:
        shield: A grid or a tree, or its path.
        env: The environment, in any of the three ways in.
        budget: Transitions to try: by default 10,000,000 if compiled, and otherwise 200,000.
        confidence: The level of the interval for the probability of a leak.
        replay: Run only this transition, as a counterexample's ``replay`` gives it.
    """
    require_confidence(confidence)
    subject = Subject.of(shield, env, safe, simulate, batched, state, allow_mismatch)
    if replay is not None:
        example = _replayed(subject, replays.from_text(subject, replay))
        found = [] if example is None else [example]
        return Verification(not found, 1, len(found), found, 0, confidence, (0, 1), "one step")
    budget = default_budget(subject) if budget is None else require_count("budget", budget)
    result = search(subject, budget, (require_count("seed", seed, 0), 0), workers, progress)
    leaks, uniform = result.leaks, result.uniform_trials
    distinct = np.sort(np.unique(leaks.cells, return_index=True)[1])[:MAX_COUNTEREXAMPLES]
    return Verification(
        ok=not len(leaks.cells),
        transitions=result.trials,
        leaks=len(leaks.cells),
        counterexamples=[_counterexample(subject, leaks, index) for index in distinct],
        uniform_transitions=uniform,
        confidence=confidence,
        leak_interval=clopper_pearson(result.uniform_leaks, uniform, confidence)
        if uniform
        else (0, 1),
        distribution=_distribution(subject),
    )


def _distribution(subject: Subject) -> str:
    problem = subject.problem
    where = (
        "the safe cells" if subject.on_own_grid else f"the safe states within {problem.frame.grid}"
    )
    fixed = ", ".join(f"{name}={value:.6g}" for name, value in problem.omitted.items())
    return (
        f"a state drawn uniformly from {where}{f' (with {fixed})' if fixed else ''}, "
        "an allowed action drawn uniformly, and the model's own noise"
    )


def _counterexample(subject: Subject, leaks: Leaks, index: int) -> Counterexample:
    _, state, action, noise, successor, unsafe_start, unsafe_end = leaks.at(index)
    # A plain hook's draw cannot be read out, so look for a seed that draws another leak.
    for seed in range(_SEEDS_TRIED) if subject.problem.simulator.noise is None else [None]:
        if example := _replayed(subject, Transition(state, int(action), noise, seed)):
            return example
    why = replays.reason(subject, successor, unsafe_start, unsafe_end)
    return _described(subject, Transition(state, int(action), noise, None), successor, why, None)


def _replayed(subject: Subject, transition: Transition) -> Counterexample | None:
    successor, why = replays.replay(subject, transition)
    if why is None:
        return None
    return _described(subject, transition, successor, why, replays.to_text(subject, transition))


def _described(
    subject: Subject, transition: Transition, successor: Any, why: str, replay: str | None
) -> Counterexample:
    problem = subject.problem
    state, action = transition.state, transition.action
    noise = problem.name_noise(transition.noise)
    words = (
        f"In ({problem.describe(state)}), action {problem.frame.actions.names[action]} is allowed, "
        f"but it can lead to ({problem.describe(successor)}): {why}."
    )
    return Counterexample(state.tolist(), action, noise, successor.tolist(), why, words, replay)
