"""The stages that lead from an environment and a rule to the ways back to safety."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.snapshots.faithfulness import Faithfulness
from shieldgym.errors import ShieldGymError
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.keeper_search import find_keepers
from shieldgym.predictive.margin import Replays, calibrated
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.rescues import lost_moments, with_backup, with_rescues
from shieldgym.predictive.simulation import Moment
from shieldgym.predictive.survey import Survey
from shieldgym.predictive.tubes import Tubes
from shieldgym.predictive.validation import Validation, first_recovery, validated
from shieldgym.runtime.progress import Progress
from shieldgym.spec.variables import describe_state
from shieldgym.tracing.programs.program import NotTraceable

_RESCUE_STEPS, _POLICY_STEPS, _EACH_FOR_POLICY = 80_000, 600_000, 200_000
_EDGES, _EDGE_STEPS, _BEYOND = 60, 20_000, 6
_FEW_STARTS = 64
_LEAST_ON_INTERVALS = 0.5
_SHORT_PLANS = 30
"""Up to this horizon, a forbidden action is worth a closer search for the nearest that passes."""


class Found(NamedTuple):
    recovery: Recovery
    validation: Validation | None
    replays: Replays | None
    lost_starts: list[Moment]
    covered: tuple[int, int] | None
    """Of how many of the policy's states a backup passes, and how many were tried."""


def search(
    survey: Survey,
    faithfulness: Faithfulness,
    own: Sequence[Backup],
    visits: Callable[[int], list[Moment]] | None,
    progress: Progress,
) -> Found:
    """Find backups, and earn a terminal set. ``visits(key)`` gives moments of the user's policy."""
    progress.advance(note="(a first backup)")
    keeper, *others = find_keepers(survey, own)
    progress.advance(note="(a terminal set)")
    recovery = first_recovery(survey, keeper, survey.starts)
    progress.advance(note="(more backups)")
    if recovery.terminal is None:
        del survey.starts[_FEW_STARTS:]  # Each of them now costs a whole episode.
    else:
        recovery = _long_enough(survey, recovery)
    lost = lost_moments(survey, recovery, survey.starts)
    visited = visits(0) if visits else []
    # The backups so far are offered first: the user's, and the simple ones that hold the starts.
    offered = [*(backup for backup in own if backup is not keeper), *others]
    if lost:
        recovery = _covering(survey, recovery, offered, lost, 2 * _RESCUE_STEPS, _RESCUE_STEPS)
    if visits:
        recovery = replace(recovery, horizon=recovery.horizon * (1 + bool(recovery.terminal)))
        lost = lost_moments(survey, recovery, visited)
        recovery = _covering(survey, recovery, offered, lost, _POLICY_STEPS, _EACH_FOR_POLICY)
    elif recovery.terminal is not None:
        lost = _just_lost(survey, recovery)
        recovery = _covering(survey, recovery, offered, lost, _RESCUE_STEPS, _RESCUE_STEPS)
    progress.advance(note="(validating the terminal set)")
    recovery, validation = validated(survey, recovery, survey.starts + survey.pick(visited, 64))
    _lost_starts(survey, recovery, survey.starts[:_FEW_STARTS])  # It may raise, and better soon.
    covered, replays = None, None
    if visits and (fresh := survey.pick(visits(1), 100)):
        covered = len(fresh) - len(lost_moments(survey, recovery, fresh)), len(fresh)
    if faithfulness.is_random or faithfulness.error:
        progress.advance(note="(a margin for noise)")
        margin, replays = calibrated(survey, recovery)
        recovery = replace(recovery, margin=margin)
    tries = 2 if recovery.horizon <= _SHORT_PLANS else 1
    lost = _lost_starts(survey, recovery, survey.starts)
    return Found(replace(recovery, tries=tries), validation, replays, lost, covered)


def with_intervals(survey: Survey, found: Found, tubes: Tubes) -> Found:
    """Play plans on intervals. It raises `NotTraceable` if those grow too wide to be of use."""
    recovery, simulation = found.recovery, survey.simulation
    drawn, bounded = Planner(simulation, recovery), Planner(simulation, recovery, tubes)
    starts = [start for start in survey.starts if not any(start is x for x in found.lost_starts)]
    if any(bounded.find(start, []) is None for start in starts):
        raise NotTraceable("on intervals, no plan passes from some of the starts")
    pushed = [survey.pick(survey.push(start), 1)[0] for start in starts[:_FEW_STARTS]]
    passing = [moment for moment in pushed if drawn.find(moment, []) is not None]
    kept = sum(bounded.find(moment, []) is not None for moment in passing)
    if kept < _LEAST_ON_INTERVALS * len(passing):
        raise NotTraceable(f"on intervals, only {kept} of {len(passing)} plans still pass")
    return found._replace(recovery=replace(recovery, on_intervals=True), replays=None)


def _long_enough(survey: Survey, recovery: Recovery) -> Recovery:
    """With a horizon that lets the keeper come home from every start that it can, and to spare."""
    planner = Planner(survey.simulation, replace(recovery, horizon=3 * recovery.horizon))
    plays = [planner.play(start, [], planner.keeper) for start in survey.starts]
    longest = max((len(play.actions) for play in plays if play.passed), default=0)
    return replace(recovery, horizon=max(recovery.horizon, int(1.3 * longest)))


def _covering(
    survey: Survey,
    recovery: Recovery,
    offered: Sequence[Backup],
    lost: list[Moment],
    budget: int,
    each: int,
) -> Recovery:
    for backup in offered:
        if lost and backup not in recovery.backups:
            recovery, lost = with_backup(survey, recovery, backup, lost)
    return with_rescues(survey, recovery, lost, budget, each)[0]


def _just_lost(survey: Survey, recovery: Recovery) -> list[Moment]:
    """Moments just beyond those from which a backup passes."""
    planner, limit = Planner(survey.simulation, recovery), survey.simulation.steps + _EDGE_STEPS
    edges = survey.edges(lambda m: planner.find(m, []) is not None, planner.keeper, survey.starts)
    lost = []
    for _, beyond in itertools.islice(edges, _EDGES):
        lost += survey.pick(beyond[:_BEYOND], 2)
        if survey.simulation.steps > limit:
            break
    return lost


def _lost_starts(survey: Survey, recovery: Recovery, starts: list[Moment]) -> list[Moment]:
    """Those from which no plan passes. It raises if they are most."""
    lost, spec = lost_moments(survey, recovery, starts), survey.simulation.spec
    if 2 * len(lost) <= len(starts):
        return lost
    lasted = [len(survey.run(start, recovery.backups[0], survey.episode)[0]) for start in lost[:8]]
    if recovery.terminal is None and min(lasted) == survey.episode:
        raise ShieldGymError(
            "No set of states was found that a backup can stay in for good, so each plan must "
            f"reach the end of the episode, and it does not end within {survey.episode:,} steps. "
            "Give the environment a time limit, as gymnasium.wrappers.TimeLimit does."
        )
    raise ShieldGymError(
        f"No backup was found that holds the start states: none keeps the rule from {len(lost)} of "
        f"{len(starts)}, such as ({describe_state(spec.variables, lost[0].state.tolist())}). "
        f"The best, {recovery.backups[0].name}, lasts about {np.median(lasted):.0f} steps. Check "
        "that the rule can be kept, or give a controller that keeps it as backup=."
    ).advising(backup=...)
