"""Learns backups for the states of a user's policy, which may be far from any place to rest.

A controller that stands still cannot catch a runner in mid-stride. So the search starts from an
imitation of the policy, which can at least go on, and teaches that to slow down.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.backups import LinearBackup
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.recovery_controllers import MOST_BACKUPS, lost_moments, with_backup
from shieldgym.predictive.simulation import BROKEN, Moment
from shieldgym.predictive.tuning import Cost, minimise

_LONGER = 6
"""Plans may be this many times as long as those that recover from a careless agent."""
_BUDGETS = (500_000, 120_000)
"""The steps for each controller that is learned."""
_BATCH, _TESTED, _LEAST_GAIN, _FEW_LOST = 5, 60, 0.15, 0.1
_HANDOVERS = (1.0, 1.25, 0.75, 1.5, 1.12)
"""In a gait, it matters at which point a controller hands over. So each is offered with these
multiples of its learned steps."""


class Visits(NamedTuple):
    """What a policy did in some runs."""

    moments: list[Moment]
    states: Floats
    outputs: Floats
    """For each of the states, the output of `Controls` that gives the policy's action."""


def with_policy_backups(exploration: Exploration, recovery: Recovery, visits: Visits) -> Recovery:
    """With longer plans and more backups, as far as the policy's states need them."""
    tested = exploration.pick(visits.moments, _TESTED)
    if not (lost := lost_moments(exploration, recovery, tested)):
        return recovery
    if recovery.terminal is not None:
        recovery = replace(recovery, horizon=_LONGER * recovery.horizon)
        lost = lost_moments(exploration, recovery, lost)
    scaling = exploration.scaling
    inputs = np.column_stack([scaling(visits.states), np.ones(len(visits.states))])
    fitted = np.linalg.lstsq(inputs, visits.outputs, rcond=1e-6)[0].T
    steps = max(recovery.horizon // 4, 1)
    backup = scaling.backup("a learned linear policy", fitted[:, :-1], fitted[:, -1], steps)
    for turn, budget in enumerate(_BUDGETS):
        if len(lost) <= turn * _FEW_LOST * len(tested) or len(recovery.backups) >= MOST_BACKUPS:
            break
        is_most = 2 * len(lost) > len(tested)
        backup = _trained(
            exploration, recovery, backup, visits.moments if is_most else lost, budget
        )
        for times in _HANDOVERS:
            if lost and len(recovery.backups) < MOST_BACKUPS:
                offered = replace(backup, steps=max(int(times * (backup.steps or steps)), 1))
                recovery, lost = with_backup(exploration, recovery, offered, lost, _LEAST_GAIN)
    return recovery


def _trained(
    exploration: Exploration,
    recovery: Recovery,
    start: LinearBackup,
    moments: list[Moment],
    budget: int,
) -> LinearBackup:
    """By the cross-entropy method, on plays that are cut short and judged by where they stand."""
    simulation, scaling, terminal = exploration.simulation, exploration.scaling, recovery.terminal
    limit = simulation.steps + budget
    gains, offset = scaling.parts(start)
    states = scaling(np.array([moment.state for moment in moments]))
    units = np.sqrt(np.square(states).mean(axis=0) + 0.1) * np.sqrt(states.shape[1] / 4)

    def backup_of(parameters: Floats) -> LinearBackup:
        table = parameters[:-1].reshape(len(gains), -1)
        steps = int(np.clip((start.steps or 1) * np.exp(parameters[-1] / 2), 1, recovery.horizon))
        own = gains + table[:, :-1] / units, offset + table[:, -1] / 2
        return scaling.backup(start.name, *own, steps)

    def loss(moment: Moment, backup: LinearBackup) -> float:
        # The cut moves with the handover, or a late handover would hide the fall after it.
        settling = recovery.horizon if terminal is None else recovery.horizon // 3
        horizon = min((backup.steps or 0) + settling, recovery.horizon)
        play = Planner(simulation, replace(recovery, horizon=horizon)).play(moment, [], backup)
        share = len(play.states) / horizon
        if play.passed:
            return 0.1 * share
        level = 1.0 if terminal is None else terminal.levels(np.array(play.states[-20:])).mean()
        far = float(np.nan_to_num(np.log1p(level), nan=20.0)) / 10
        return 2 - share + 0.3 * far if play.verdict is BROKEN else 0.1 + far

    def new_cost() -> Cost | None:
        batch = exploration.pick(moments, _BATCH)

        def cost(parameters: Floats) -> float:
            backup = backup_of(parameters)
            return sum(loss(moment, backup) for moment in batch)

        return cost if simulation.steps < limit else None

    zeros = np.zeros(gains.size + len(gains) + 1)
    return backup_of(minimise(new_cost, zeros, np.full(len(zeros), 0.4), exploration.rng))
