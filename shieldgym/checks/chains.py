"""The chain of cells and disturbances by which the environment wins the safety game."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.adversary import BROKEN
from shieldgym.checks.shield_and_model import ShieldAndModel
from shieldgym.grids.games import bits
from shieldgym.grids.games.edges import BLOCK, OUTSIDE, VIOLATION
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.sampling.sampler import Sampler, Task
from shieldgym.grids.sampling.tasks import sample_transitions
from shieldgym.runtime.resources import Resources
from shieldgym.shields.plans import Plans

NEVER = np.iinfo(np.int64).max
"""The time of loss of a cell that is never lost."""


@dataclass(frozen=True)
class Link:
    """One step of a chain: a sample of a cell, and where the worst disturbance takes it."""

    cell: str
    state: list[float]
    action: str
    noise: dict[str, float]
    """The declared noise that the step read."""
    successor: list[float]
    breaks: str | None = None
    """The part of a rule over time that the step breaks."""


class _Worst(NamedTuple):
    time: int
    target: int
    link: Link


class ReplayedGame:
    """Plays the shield's game again, and remembers in which order the cells were lost.

    Under a rule over time, each state of the monitor, a *mode*, has its own copy of the cells.
    """

    def __init__(self, paired: ShieldAndModel, resources: Resources) -> None:
        problem = self.problem = paired.problem
        self._sampler = sampler = _sampler(paired)
        transitions, self._initial = sample_transitions(sampler, resources)
        game = Game(transitions, self._initial, timed=True)
        self._lost_at = np.where(bits.unpack(game.safe), NEVER, game.lost_at)
        self._stride = len(self._lost_at) // problem.n_modes
        if any(isinstance(register, Plans) for register in paired.shield.spec.memory):
            self._lost_at[np.flatnonzero(paired.shield.allows_any[paired.labels])] = NEVER

    def score(
        self, states: Floats, modes: Ints, action: int, outcome: Outcome
    ) -> tuple[Ints, Bools, Ints]:
        """A `Scorer`, with which an adversary steers to the cell that the game lost first."""
        targets, modes = self._judge(states, modes, action, outcome)
        times = self._times(targets)
        # Leaving the bounds loses the game, but only a violation loses a real run.
        escaped = (times == NEVER) & (targets != OUTSIDE)
        return np.where(targets == VIOLATION, BROKEN, times), escaped, modes

    def _judge(
        self, states: Floats, modes: Ints, action: int, outcome: Outcome
    ) -> tuple[Ints, Ints]:
        """Each successor's cell or code, and its mode, which is negative if the rule breaks."""
        targets = self.problem.judge(states, action, outcome)
        modes = self.problem.next_modes(states, modes, action, outcome)
        moved = np.where(targets >= 0, modes.astype(np.int64) * self._stride + targets, targets)
        return np.where(modes < 0, VIOLATION, moved), modes

    def _times(self, targets: Any) -> Any:
        """When each successor's cell was lost: -1 for a violation, and `NEVER` if it is safe."""
        fatal = targets == VIOLATION
        fatal |= (targets == OUTSIDE) & (self.problem.spec.outside == "unsafe")
        return np.where(targets >= 0, self._lost_at[targets], np.where(fatal, -1, NEVER))

    def chain(self, cell: int, action: int) -> tuple[list[Link], str]:
        """The links from a cell and an action, and how they end.

        The end is ``violation``, ``bounds``, ``unsafe cell``, or ``none`` if no sample loses.
        After the first link the controller takes the action that holds out longest.
        """
        links: list[Link] = []
        while self._lost_at[cell] != 0:
            options = self._worst_steps(cell)
            if not options:  # No sample of the cell is a state.
                break
            worst = max(options.values(), key=lambda o: o.time) if links else options[action]
            if worst.time == NEVER or (links and worst.time >= self._lost_at[cell]):
                return links, "none"
            links.append(worst.link)
            if worst.target < 0:
                return links, "bounds" if worst.target == OUTSIDE else "violation"
            cell = worst.target
        return links, "unsafe cell"

    def _worst_steps(self, cell: int) -> dict[int, _Worst]:
        """For each action, the sampled step from a cell whose successor was lost first."""
        problem, sampler = self.problem, self._sampler
        mode, cell = divmod(cell, self._stride)
        if problem.simulator.noise is None:  # A hook's draws depend on the whole task.
            first = cell // BLOCK // sampler.blocks_a_task * sampler.blocks_a_task
            words = self._initial[: self._stride // BLOCK][first : first + sampler.blocks_a_task]
        else:
            first, words = cell // BLOCK, np.array([1 << cell % BLOCK], np.uint64)
        worst: dict[int, _Worst] = {}
        for action, samples, noise, outcome in sampler.batches(Task(first, words), words.copy()):
            targets, modes = self._judge(
                samples.states, np.full(len(samples.ids), mode), action, outcome
            )
            own = np.flatnonzero(samples.cells == cell)
            if not own.size:
                continue
            times = self._times(targets[own])
            i, time = own[times.argmin()], int(times.min())
            if action not in worst or time < worst[action].time:
                used = None if outcome.used is None else int(outcome.used[i])
                link = Link(
                    self._describe_cell(cell),
                    samples.states[:, i].tolist(),
                    problem.spec.actions.names[action],
                    problem.name_noise(noise[:, i], used),
                    outcome.states[:, i].tolist(),
                    problem.monitor.broken_part(int(modes[i]))
                    if problem.monitor and modes[i] < 0
                    else None,
                )
                worst[action] = _Worst(time, int(targets[i]), link)
        return worst

    def cell_of(self, state: Floats, mode: int) -> int:
        cell = int(self.problem.cells_of(state[:, None])[0])
        return cell if cell < 0 else mode * self._stride + cell

    def _describe_cell(self, cell: int) -> str:
        problem = self.problem
        indices = dict(
            zip(problem.grid.names, np.unravel_index(cell, problem.grid.shape), strict=True)
        )
        labels = {variable.name: variable.labels for variable in problem.spec.variables}
        parts = []
        for axis in problem.spec.grid.axes:
            low, high = np.round(axis.edges[indices[axis.name] :][:2], 12) + 0.0
            names = labels.get(axis.name, ())
            if not axis.integer or high - low > 1:
                parts.append(f"{axis.name} in [{low:.6g}, {high:.6g})")
            else:
                parts.append(
                    f"{axis.name}={names[int(low)] if 0 <= low < len(names) else int(low)}"
                )
        return ", ".join(parts)


def _sampler(paired: ShieldAndModel) -> Sampler:
    """The sampling that made the shield, as far as its file says."""
    made = paired.shield.spec.provenance
    settings = made.settings or {}

    def count(key: str, default: Any) -> Any:
        value = settings.get(key)
        return int(value) if isinstance(value, int | float) and value >= 1 else default

    declared = paired.problem.simulator.noise is not None
    # Refinement finds what random noise missed, and a sweep comes closest to that.
    swept = settings.get("noise") != "random" or made.method != "sampled"
    return Sampler(
        paired.problem,
        count("samples", 3),
        declared and swept,
        count("repeats", 1),
        count("seed", 0),
        count("noise_levels", None),
    )
