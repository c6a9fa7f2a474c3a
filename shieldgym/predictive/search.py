"""The stages that lead from an environment and a rule to the ways back to safety."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.snapshots.faithfulness import Faithfulness
from shieldgym.errors import ShieldGymError
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.counterexamples import pressed
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.margin import Replays, calibrated
from shieldgym.predictive.network_backups import NetworkTrainer
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.recovery_controllers import (
    lost_moments,
    with_backup,
    with_recovery_controllers,
)
from shieldgym.predictive.refitting import refitted
from shieldgym.predictive.simulation import Moment
from shieldgym.predictive.terminal_controller import find_terminal_controllers
from shieldgym.predictive.tubes import Tubes
from shieldgym.predictive.validation import Validation, first_recovery, validated
from shieldgym.runtime.progress import Progress
from shieldgym.spec.variables import describe_state
from shieldgym.tracing.programs.program import NotTraceable

_RECOVERY_STEPS = 80_000
_EDGES, _EDGE_STEPS, _BEYOND = 60, 20_000, 6
_FEW_STARTS = 64
_LEAST_ON_INTERVALS = 0.5
_LEAST_EFFORT = 0.25
"""With less of its budget than this, a network learns nothing."""
_NETWORK_STEPS, _NETWORK_ROUNDS, _FEW_LOST = 400_000, 3, 0.1


class Found(NamedTuple):
    recovery: Recovery
    validation: Validation | None
    replays: Replays | None
    lost_starts: list[Moment]
    covered: tuple[int, int] | None
    """Of how many of the policy's states a backup passes, and how many were tried."""


def search(
    exploration: Exploration,
    faithfulness: Faithfulness,
    own: Sequence[Backup],
    visits: Callable[[int], list[Moment]] | None,
    progress: Progress,
) -> Found:
    """Find backups, and earn a terminal set. ``visits(key)`` gives the policy's moments."""
    progress.advance(note="(a first backup)")
    terminal_backup, *others = find_terminal_controllers(exploration, own)
    progress.advance(note="(a terminal set)")
    recovery = first_recovery(exploration, terminal_backup, exploration.starts)
    progress.advance(note="(more backups)")
    if recovery.terminal is None:
        del exploration.starts[
            exploration.effort.sample(_FEW_STARTS, 16) :
        ]  # Each of them now costs a whole episode.
    else:
        recovery = _long_enough(exploration, recovery)
    lost = lost_moments(exploration, recovery, exploration.starts)
    visited = visits(0) if visits else []
    # The backups so far are offered first: the user's, and the simple ones that hold the starts.
    offered = [*(backup for backup in own if backup is not terminal_backup), *others]
    if lost:
        recovery = _covering(
            exploration, recovery, offered, lost, 2 * _RECOVERY_STEPS, _RECOVERY_STEPS
        )
    if visited:
        lost = lost_moments(exploration, recovery, exploration.pick(visited, _FEW_STARTS))
        recovery = _covering(exploration, recovery, offered, lost, 0, 0)
        recovery = _with_network(exploration, recovery, visited, _FEW_LOST)
    elif recovery.terminal is not None:
        lost = _just_lost(exploration, recovery)
        recovery = _covering(exploration, recovery, offered, lost, _RECOVERY_STEPS, _RECOVERY_STEPS)
    progress.advance(note="(validating the terminal set)")
    roots = exploration.starts + exploration.pick(visited, _FEW_STARTS)
    recovery, validation = validated(exploration, pressed(exploration, recovery, roots), roots)
    can_learn = recovery.terminal is not None and exploration.effort.share >= _LEAST_EFFORT
    if can_learn and lost_moments(exploration, recovery, exploration.starts[:_FEW_STARTS]):
        progress.advance(note="(a network for the starts)")
        recovery = _with_network(exploration, recovery, exploration.starts + visited, _FEW_LOST / 3)
    # If most starts are lost, this raises before a margin is sought in vain.
    _lost_starts(exploration, recovery, exploration.starts[:_FEW_STARTS])
    covered, replays = None, None
    if visits and (fresh := exploration.pick(visits(1), 50)):
        covered = len(fresh) - len(lost_moments(exploration, recovery, fresh)), len(fresh)
    if faithfulness.is_random or faithfulness.error:
        progress.advance(note="(a margin for noise)")
        margin, replays = calibrated(exploration, recovery)
        recovery = replace(recovery, margin=margin, hopeless=None)
    lost = _lost_starts(exploration, recovery, exploration.starts)
    return Found(recovery, validation, replays, lost, covered)


def with_intervals(exploration: Exploration, found: Found, tubes: Tubes) -> Found:
    """Play plans on intervals. It raises `NotTraceable` if those grow too wide to be of use."""
    recovery, simulation = found.recovery, exploration.simulation
    drawn, bounded = Planner(simulation, recovery), Planner(simulation, recovery, tubes)
    starts = [
        start for start in exploration.starts if not any(start is x for x in found.lost_starts)
    ]
    if any(bounded.find(start, []) is None for start in starts):
        raise NotTraceable("on intervals, no plan passes from some of the starts")
    pushed = [exploration.pick(exploration.push(start), 1)[0] for start in starts[:_FEW_STARTS]]
    passing = [moment for moment in pushed if drawn.find(moment, []) is not None]
    kept = sum(bounded.find(moment, []) is not None for moment in passing)
    if kept < _LEAST_ON_INTERVALS * len(passing):
        raise NotTraceable(f"on intervals, only {kept} of {len(passing)} plans still pass")
    return found._replace(recovery=replace(recovery, on_intervals=True), replays=None)


def _long_enough(exploration: Exploration, recovery: Recovery) -> Recovery:
    """With a horizon within which the terminal controller arrives from the starts, if it can."""
    planner = Planner(exploration.simulation, replace(recovery, horizon=3 * recovery.horizon))
    plays = [planner.play(start, [], planner.terminal_backup) for start in exploration.starts]
    longest = max((len(play.actions) for play in plays if play.passed), default=0)
    return replace(recovery, horizon=max(recovery.horizon, int(1.3 * longest)))


def _covering(
    exploration: Exploration,
    recovery: Recovery,
    offered: Sequence[Backup],
    lost: list[Moment],
    budget: int,
    each: int,
) -> Recovery:
    for backup in offered:
        if lost and backup not in recovery.backups:
            recovery, lost = with_backup(exploration, recovery, backup, lost)
    return with_recovery_controllers(exploration, recovery, lost, budget, each)[0]


def _with_network(
    exploration: Exploration, recovery: Recovery, moments: list[Moment], few: float
) -> Recovery:
    """If some of the moments are lost: with a network, trained until a share of ``few`` are."""
    tested = exploration.pick(moments, _FEW_STARTS)
    trainer = NetworkTrainer(exploration, np.array([moment.state for moment in moments]), None)
    for turn in range(_NETWORK_ROUNDS):
        if len(lost_moments(exploration, recovery, tested)) <= min(turn, 1) * few * len(tested):
            break
        budget = exploration.effort.of(_NETWORK_STEPS)
        recovery, _ = refitted(
            exploration, trainer, recovery, lambda: (exploration.pick(moments, 1)[0], []), budget
        )
    return recovery


def _just_lost(exploration: Exploration, recovery: Recovery) -> list[Moment]:
    """Moments just beyond those from which a backup passes."""
    planner, limit = (
        Planner(exploration.simulation, recovery),
        exploration.simulation.steps + exploration.effort.of(_EDGE_STEPS),
    )
    edges = exploration.edges(
        lambda m: planner.find(m, []) is not None, planner.terminal_backup, exploration.starts
    )
    lost = []
    for _, beyond in itertools.islice(edges, _EDGES):
        lost += exploration.pick(beyond[:_BEYOND], 2)
        if exploration.simulation.steps > limit:
            break
    return lost


def _lost_starts(
    exploration: Exploration, recovery: Recovery, starts: list[Moment]
) -> list[Moment]:
    """Those from which no plan passes. It raises if they are most."""
    lost, spec = lost_moments(exploration, recovery, starts), exploration.simulation.spec
    if 2 * len(lost) <= len(starts):
        return lost
    lasted = [
        len(exploration.run(start, recovery.backups[0], exploration.episode)[0])
        for start in lost[:8]
    ]
    if recovery.terminal is None and min(lasted) == exploration.episode:
        raise ShieldGymError(
            "No set of states was found that a backup can stay in for good, so each plan must "
            f"reach the episode's end, and that is more than {exploration.episode:,} steps away. "
            "Give the environment a time limit, as gymnasium.wrappers.TimeLimit does."
        )
    raise ShieldGymError(
        f"No backup was found that holds the start states: none keeps the rule from {len(lost)} of "
        f"{len(starts)}, such as ({describe_state(spec.variables, lost[0].state.tolist())}). "
        f"The best, {recovery.backups[0].name}, lasts about {np.median(lasted):.0f} steps. Check "
        "that the rule can be kept, or give a controller that keeps it as backup=."
    ).advising(backup=...)
