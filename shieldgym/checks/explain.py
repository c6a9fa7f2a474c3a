"""Why a shield forbids an action in a state."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from shieldgym.adapters.hook import Hook
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.arrays import Floats
from shieldgym.checks.adversary import AdversarialPlay, duel
from shieldgym.checks.chains import Link, Referee
from shieldgym.checks.remembered import memory_of, memory_words, risk_words
from shieldgym.checks.shield_and_model import ShieldAndModel, pair
from shieldgym.errors import ShieldGymError, unknown
from shieldgym.grids.problem import Problem
from shieldgym.moved import GrownRecord
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.resources import Resources
from shieldgym.shields.base import Shield
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.plans import Plans
from shieldgym.spec.state_text import parse_values

_ENDINGS = {
    "violation": "That breaks the safety property.",
    "bounds": "That is outside the bounds, which counts as unsafe.",
    "unsafe cell": "That cell holds a state that breaks the safety property.",
    "none": "No sample of that cell loses: refinement, intervals or another tool ruled it out.",
}
_LINES_SHOWN = 12


@dataclass(frozen=True)
class Refusal:
    """Why one action is forbidden."""

    action: str
    verdict: str
    """``lost``: every sequence of actions fails in a concrete run. ``likely lost``: all that
    were tried fail. ``coarse`` and ``bounds``: none was found that fails, and the grid's cells
    or its bounds may be to blame. ``risk``: it costs more than a bound on risk can spare."""
    chain: list[Link]
    """The cells and disturbances by which the environment wins on the grid."""
    run: list[list[float]] | None
    """The states of a concrete run that fails, if there is one."""
    run_actions: list[str]
    words: list[str]


@dataclass(frozen=True)
class Explanation(GrownRecord):
    """The result of `explain`. Its fields are also the keys of ``explain --json``."""

    state: list[float]
    allowed: list[str]
    forbidden: list[Refusal]
    words: list[str] = field(repr=False)
    memory: list[float] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        reasons = ["\n".join(refusal.words) for refusal in self.forbidden]
        return "\n\n".join(["\n".join(self.words), *reasons])


def explain(
    shield: Shield | PathLike,
    env: Env,
    at: Any = None,
    *,
    memory: Any = None,
    safe: SafeOption = None,
    simulate: Hook | None = None,
    batched: bool = False,
    state: StateSource = None,
    allow_mismatch: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> Explanation:
    """Say which actions a shield allows in a state, and why it forbids each of the others.

    It solves the shield's game again, so it takes as long as the synthesis did. The keyword
    arguments are those of `verify`.

    Args:
        shield: A grid or a tree, or its path.
        env: The environment, in any of the three ways in.
        at: The state: numbers, a dict, or text such as ``"v=0, p=5"``. What it leaves out takes
            its value in the start state. The default is a start state, a lost one if there is any.
        memory: What the shield remembers, as `Shield.next_memory` gives it, or as text such as
            ``"3"``. The default is that of an episode's start.
    """
    subject, _ = pair(shield, env, safe, simulate, batched, state, allow_mismatch, as_made=True)
    problem, actions = subject.problem, subject.problem.spec.actions
    point = _state(subject, at)
    held = memory_of(subject.shield, memory)
    mask = subject.shield.mask(point, held)
    words = [
        f"{'Start state' if at is None else 'State'}: {problem.describe(point)}",
        f"Allowed: {actions.describe(mask)}",
        *memory_words(subject.shield, point, held),
    ]
    if not subject.shield.action_sets.any():
        words.insert(0, "The shield is empty: no cell allows any action.")
    if subject.shield.label(point.tolist()) == -2:
        words.append(
            f"It is outside the bounds, which this shield counts as {problem.spec.outside}."
        )
    refusals = []
    forbidden = np.flatnonzero(~mask).tolist()
    if subject.shield.risk is not None:
        for action in forbidden:
            why = risk_words(subject.shield, point, held, action)
            refusals.append(Refusal(actions.names[action], "risk", [], None, [], [why]))
    elif forbidden:
        referee = Referee(subject, Resources(workers, progress=progress))
        refusals = [_refusal(referee, subject.shield, point, held, a) for a in forbidden]
    allowed = list(itertools.compress(actions.names, mask))
    return Explanation(point.tolist(), allowed, refusals, words, held.tolist())


def _state(subject: ShieldAndModel, at: Any) -> Floats:
    starts, spec = subject.problem.simulator.starts, subject.problem.spec
    if at is None and len(starts):
        start: Floats = starts[subject.shield.mask(starts).any(axis=1).argmin()]
        return start
    if at is None or isinstance(at, str | Mapping):
        values = parse_values(at, spec.variables) if isinstance(at, str) else dict(at or {})
        for name in values.keys() - set(spec.names):
            raise unknown("variable", name, spec.names)
        values = dict(zip(spec.names, starts[:1].ravel(), strict=False)) | values
        if missing := [name for name in spec.names if name not in values]:
            raise ShieldGymError(f"The state lacks {', '.join(missing)}. Give each, as in 'x=0.5'.")
        at = [values[name] for name in spec.names]
    point = subject.shield.as_states(at)
    if point.ndim != 1 or not np.isfinite(point).all():
        raise ShieldGymError("Give one state to explain, with finite numbers.")
    return point


def _refusal(
    referee: Referee, shield: PartitionShield, point: Floats, memory: Floats, action: int
) -> Refusal:
    problem = referee.problem
    names = problem.spec.actions.names
    if not problem.safety.of_states(point[:, None])[0]:
        words = [f"{names[action]} is forbidden: the state itself breaks the safety property."]
        return Refusal(names[action], "lost", [], [point.tolist()], [], words)
    modes = [x for r, x in zip(shield.spec.memory, memory, strict=True) if isinstance(r, Monitor)]
    mode = int(modes[0]) if modes and problem.monitor else 0
    cell = referee.cell_of(point, mode)
    chain, ending = referee.chain(cell, action) if cell >= 0 else ([], "bounds")
    result = duel(referee, point, mode, action)
    verdict, conclusion = _verdict(problem, result, ending)
    steps = f" On the grid, the environment wins in {_steps(len(chain))}:" if chain else ""
    lines = list(_chain_lines(problem, chain))
    if len(lines) > _LINES_SHOWN:
        half = _LINES_SHOWN // 2
        lines[half:-half] = ["... (--json has every step)"]
    if any(isinstance(register, Plans) for register in shield.spec.memory):
        steps = f" No plan that begins with it is proven safe from the whole cell.{steps}"
    end = _ENDINGS[ending]
    if ending == "violation" and chain[-1].breaks:
        end = f"Step {len(chain)} breaks `{chain[-1].breaks}`."
    words = [f"{names[action]} is forbidden.{steps}"]
    words += [f"  {line}" for line in [*lines, end, conclusion]]
    return Refusal(
        names[action], verdict, chain, result.run, [names[a] for a in result.actions], words
    )


def _verdict(problem: Problem, result: AdversarialPlay, ending: str) -> tuple[str, str]:
    if result.run is None and ending == "bounds":
        return "bounds", (
            "It may be lost only to the bounds: no disturbances were found that make every real "
            "run fail. Widen the bounds."
        )
    if result.run is None:
        return "coarse", (
            "It may be lost only to the grid's coarseness, since a chain may jump within each "
            "cell: no disturbances were found that make every real run fail. Try a finer grid."
        )
    end = f"{_steps(len(result.actions))}, and ends in ({problem.describe(result.run[-1])})"
    end += f", where it breaks `{result.breaks}`" if result.breaks else ""
    if result.exhaustive:
        return "lost", (
            "It is really lost: from this very state, there are disturbances under which every "
            f"sequence of actions fails. The longest run takes {end}."
        )
    return "likely lost", (
        "It is likely lost: from this very state every run that was tried fails, but there were "
        f"too many to try all. The longest takes {end}."
    )


def _chain_lines(problem: Problem, chain: list[Link]) -> Iterator[str]:
    """A line for each step, with a stretch of undisturbed steps of one action as one."""
    done = 0
    for _, group in itertools.groupby(chain, lambda link: id(link) if link.noise else link.action):
        links = list(group)
        first, last = links[0], links[-1]
        numbers = f"{done + 1}" + f"-{done + len(links)}" * (len(links) > 1)
        noise = ", ".join(f"{name}={value:.4g}" for name, value in first.noise.items())
        how = first.action + f" with {noise}" * bool(noise)
        end = problem.describe(last.successor, 4)
        yield f"{numbers}. From cell {first.cell}: {how} leads to ({end})."
        done += len(links)


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"
