"""Explains why a shield forbids an action in a state."""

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
from shieldgym.checks.adversary import LostPlay, refute
from shieldgym.checks.chains import Link, ReplayedGame
from shieldgym.checks.shield_and_model import ShieldAndModel, pair_with_model
from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.grids.problem import Problem
from shieldgym.moved import GrownRecord
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.resources import Resources
from shieldgym.shields.base import Shield
from shieldgym.shields.budget import Budget
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.plans import NO_PLAN, Plans
from shieldgym.spec.state_text import parse_values

_ENDINGS = {
    "violation": "That breaks the safety property.",
    "bounds": "That is outside the bounds, which counts as unsafe.",
    "unsafe cell": "That cell holds a state that breaks the safety property.",
    "none": "No sample of that cell loses: refinement, intervals or another tool ruled it out.",
}
_LINES_SHOWN = 12
_ACTIONS_SHOWN = 8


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
    """The lost of `explain`. Its fields are also the keys of ``explain --json``."""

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
        env: The environment, as `synthesize` takes it.
        at: The state: numbers, a dict, or text such as ``"v=0, p=5"``. What it leaves out takes
            its value in the start state. The default is a start state, a lost one if there is any.
        memory: What the shield remembers, as `Shield.next_memory` gives it, or as text such as
            ``"3"``. The default is that of an episode's start.
    """
    paired, _ = pair_with_model(
        shield, env, safe, simulate, batched, state, allow_mismatch, as_made=True
    )
    problem, actions = paired.problem, paired.problem.spec.actions
    point = _state(paired, at)
    held = _memory(paired.shield, memory)
    mask = paired.shield.mask(point, held)
    words = [
        f"{'Start state' if at is None else 'State'}: {problem.describe(point)}",
        f"Allowed: {actions.describe(mask)}",
        *_memory_lines(paired.shield, point, held),
    ]
    if not paired.shield.action_sets.any():
        words.insert(0, "The shield is empty: no cell allows any action.")
    if paired.shield.label(point.tolist()) == -2:
        words.append(
            f"It is outside the bounds, which this shield counts as {problem.spec.outside}."
        )
    refusals = []
    forbidden = np.flatnonzero(~mask).tolist()
    if paired.shield.risk is not None:
        for action in forbidden:
            why = _risk_reason(paired.shield, point, held, action)
            refusals.append(Refusal(actions.names[action], "risk", [], None, [], [why]))
    elif forbidden:
        game = ReplayedGame(paired, Resources(workers, progress=progress))
        refusals = [_refusal(game, paired.shield, point, held, a) for a in forbidden]
    allowed = list(itertools.compress(actions.names, mask))
    return Explanation(point.tolist(), allowed, refusals, words, held.tolist())


def _state(paired: ShieldAndModel, at: Any) -> Floats:
    starts, spec = paired.problem.simulator.starts, paired.problem.spec
    if at is None and len(starts):
        start: Floats = starts[paired.shield.mask(starts).any(axis=1).argmin()]
        return start
    if at is None or isinstance(at, str | Mapping):
        values = parse_values(at, spec.variables) if isinstance(at, str) else dict(at or {})
        for name in values.keys() - set(spec.names):
            raise unknown("variable", name, spec.names)
        values = dict(zip(spec.names, starts[:1].ravel(), strict=False)) | values
        if missing := [name for name in spec.names if name not in values]:
            raise ShieldGymError(f"The state lacks {', '.join(missing)}. Give each, as in 'x=0.5'.")
        at = [values[name] for name in spec.names]
    point = paired.shield.as_states(at)
    if point.ndim != 1 or not np.isfinite(point).all():
        raise ShieldGymError("Give one state to explain, with finite numbers.")
    return point


def _refusal(
    game: ReplayedGame, shield: PartitionShield, point: Floats, memory: Floats, action: int
) -> Refusal:
    problem = game.problem
    names = problem.spec.actions.names
    if not problem.safety.of_states(point[:, None])[0]:
        words = [f"{names[action]} is forbidden: the state itself breaks the safety property."]
        return Refusal(names[action], "lost", [], [point.tolist()], [], words)
    modes = [x for r, x in zip(shield.spec.memory, memory, strict=True) if isinstance(r, Monitor)]
    mode = int(modes[0]) if modes and problem.monitor else 0
    cell = game.cell_of(point, mode)
    chain, ending = game.chain(cell, action) if cell >= 0 else ([], "bounds")
    lost = refute(problem, game.score, point, mode, action)
    verdict, conclusion = _verdict(problem, lost, ending)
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
    run, taken = (lost.states, lost.actions) if lost else (None, [])
    return Refusal(names[action], verdict, chain, run, [names[a] for a in taken], words)


def _verdict(problem: Problem, lost: LostPlay | None, ending: str) -> tuple[str, str]:
    if lost is None and ending == "bounds":
        return "bounds", (
            "It may be lost only to the bounds: no disturbances were found that make every real "
            "run fail. Widen the bounds."
        )
    if lost is None:
        return "coarse", (
            "It may be lost only to the grid's coarseness, since a chain may jump within each "
            "cell: no disturbances were found that make every real run fail. Try a finer grid."
        )
    end = f"{_steps(len(lost.actions))}, and ends in ({problem.describe(lost.states[-1])})"
    end += f", where it breaks `{lost.breaks}`" if lost.breaks else ""
    if lost.exhaustive and problem.spec.actions.ranges is not None:
        return "likely lost", (
            "It is likely lost: from this very state every sequence of ranges can fail, though "
            f"finer actions were not tried. The longest run takes {end}."
        )
    if lost.exhaustive:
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


def _memory(shield: PartitionShield, given: Any) -> Floats:
    """One memory, from numbers or from text such as ``"3, 0"``."""
    if given is None:
        return shield.start_memory()
    try:
        parts = given.strip("[]() ").replace(",", " ").split() if isinstance(given, str) else given
        return np.array(parts, np.float64).reshape(len(shield.spec.memory))
    except (TypeError, ValueError):
        kinds = "; ".join(register.summary() for register in shield.spec.memory)
        remedy = f"Give a number for each of: {kinds}." if kinds else "It has none: leave it out."
        raise ShieldGymError(f"{quoted(given)} is not a memory of this shield. {remedy}") from None


def _memory_lines(shield: PartitionShield, state: Floats, memory: Floats) -> Iterator[str]:
    """Lines on what the shield remembers, and on the plan that makes each action safe."""
    label = shield.label(state.tolist(), memory[None])
    for register, value in zip(shield.spec.memory, memory, strict=True):
        yield f"Memory: {register.describe(value)}"
        if not isinstance(register, Plans):
            continue
        if value != NO_PLAN:
            going_on = shield.action_names[register.actions[int(value)]]
            yield f"  {going_on} goes on with that plan."
        for action in np.flatnonzero(shield.masks[label])[: _ACTIONS_SHOWN * (label >= 0)]:
            plan = register.follow_ups[label, action]
            then = "in one step" if plan == NO_PLAN else f"if followed by {register.describe(plan)}"
            yield f"  {shield.action_names[action]} ends in a safe cell {then}."
        if label >= 0 and not shield.allows_any[label]:
            yield "  No plan holds this cell: none is proven to end in a safe one."


def _risk_reason(shield: PartitionShield, state: Floats, memory: Floats, action: int) -> str:
    """Why a shield that bounds a risk forbids an action."""
    label, name = shield.label(state.tolist(), memory[None]), shield.action_names[action]
    if label < 0:
        return f"{name} is forbidden: outside the grid, no risk is bounded."
    for register, value in zip(shield.spec.memory, memory, strict=True):
        if isinstance(register, Budget) and shield.masks[label, action]:
            price = register.prices[label, action] * register.unit
            spare = register.available(np.array([value]), np.array([label]))[0] * register.unit
            if price > spare:
                return (
                    f"{name} is forbidden: it adds a risk of up to {price:.3g} to that of the "
                    f"safest action, and only {spare:.3g} is left to spend."
                )
    return (
        f"{name} is forbidden: here it is too likely to end unsafe for a risk of {shield.risk:g}."
    )
