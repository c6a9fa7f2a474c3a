"""Looks for states of the terminal set from which its backup fails, and cuts them off.

An ellipsoid that is fitted to runs may reach past a limit of the rule in a direction that those
runs seldom took. An agent that is held at that limit for long enough finds the place.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shieldgym.adapters.snapshots.shifts import shift
from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.exploration import Exploration, careless_actions
from shieldgym.predictive.plan_follower import PlanFollower
from shieldgym.predictive.planner import Plan, Planner, Recovery
from shieldgym.predictive.simulation import BROKEN, ENDED, GOES_ON, Moment, Play
from shieldgym.predictive.terminal_set import TerminalSet

_FURTHER_STEPS, _PROBE_STEPS, _RUN_STEPS, _PRESSING_STEPS = 30, 100, 250, 120_000
_SHARES = (1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1)
_MOST_CUTS, _FEWEST_PEAKS, _WORTH_CUTTING = 24, 1000, 0.8


class DoubtingPlanner(Planner):
    """Plays on beyond the end of each plan. A failure there cuts the terminal set."""

    def __init__(self, exploration: Exploration, recovery: Recovery) -> None:
        super().__init__(exploration.simulation, replace(recovery, margin=None, hopeless=None))
        self._levels: list[tuple[bool, Floats]] = []
        """For each play of a wanted action: whether it passed, and the levels that it met."""
        self._exploration, self.cuts = exploration, 0

    def play(
        self, moment: Moment, first: Sequence[Any], backup: Backup, stored: Plan | None = None
    ) -> Play:
        play, terminal = super().play(moment, first, backup), self.recovery.terminal
        if first and terminal is not None and play.verdict is not ENDED:
            self._levels.append((play.passed, terminal.levels(np.array(play.states))))
        if not play.passed or play.verdict is not GOES_ON or terminal is None:
            return play
        entry, steps = self.simulation.here(), self._exploration.length(_FURTHER_STEPS)
        if self._exploration.run(entry, self.terminal_backup, steps)[1] is not BROKEN:
            return play
        if self.cuts < _MOST_CUTS:
            deepest = min(play.states[-terminal.dwell :], key=terminal.level)
            self.recovery = replace(self.recovery, terminal=terminal.without(deepest))
            self.cuts, self._levels = self.cuts + 1, []
        return play._replace(passed=False, verdict=BROKEN)

    def hopeless_level(self) -> float | None:
        """One that nearly all the plays that passed stayed within, if it saves many steps."""
        peaks = [levels.max() for passed, levels in self._levels if passed]
        if len(peaks) < _FEWEST_PEAKS:
            return None
        level = max(float(np.quantile(peaks, 0.99)), 2.0)
        cut = sum(np.append(levels > level, True).argmax() + 1 for _, levels in self._levels)
        whole = sum(len(levels) + 1 for _, levels in self._levels)
        return round(level, 2) if cut < _WORTH_CUTTING * whole else None


def pressed(exploration: Exploration, recovery: Recovery, roots: list[Moment]) -> Recovery:
    """With the cuts and the hopeless level that careless agents show, in runs under the shield."""
    simulation, planner = exploration.simulation, DoubtingPlanner(exploration, recovery)
    limit = simulation.steps + exploration.effort.of(_PRESSING_STEPS)
    while recovery.terminal is not None and simulation.steps < limit:
        follower, (moment,) = PlanFollower(planner), exploration.pick(roots, 1)
        actions = careless_actions(simulation.controls, exploration.rng)
        for action in itertools.islice(actions, _RUN_STEPS):
            if not follower.arrive(moment) or simulation.steps > limit:
                break
            follower.commit(
                action := action if follower.allows(action) else follower.replace(action)
            )
            simulation.go(moment)
            if simulation.step(action) is not GOES_ON:
                break
            moment = simulation.here()
    return replace(recovery, terminal=planner.recovery.terminal, hopeless=planner.hopeless_level())


def probed(exploration: Exploration, terminal: TerminalSet, backup: Backup) -> TerminalSet:
    """Cut until the backup holds from the set's furthest point along each variable.

    The twin is put there, so this is only for states whose every variable can take any value.
    """
    simulation, steps = exploration.simulation, exploration.length(_PROBE_STEPS)

    def holds(state: Floats) -> bool | None:
        simulation.go(exploration.starts[0])
        for index in np.flatnonzero(exploration.scaling.used).tolist():
            gap = state[index] - exploration.starts[0].state[index]
            if gap and not shift(simulation.twin, simulation.read, index, gap):
                return None
        simulation.state = simulation.read(simulation.twin.core)
        return exploration.run(simulation.here(), backup, steps)[1] is not BROKEN

    if not holds(terminal.centre):
        return terminal
    for index, sign in itertools.product(np.flatnonzero(exploration.scaling.used), (-1, 1)):
        reach = sign * terminal.reach(int(index))
        points = [terminal.centre + share * reach for share in _SHARES]
        failing = list(itertools.takewhile(lambda point: holds(point) is False, points))
        terminal = terminal.without(failing[-1]) if failing else terminal
    return terminal
