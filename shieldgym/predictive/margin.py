"""Chooses the margin that a plan needs where the real steps are not foretold exactly."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.adapters.safety import STEP_NAMES
from shieldgym.arrays import Floats
from shieldgym.predictive.exploration import PUSH_STEPS, Exploration
from shieldgym.predictive.planner import Margin, Planner, Recovery
from shieldgym.predictive.recovery_controllers import lost_moments
from shieldgym.predictive.simulation import BROKEN, Moment

_HOLDS = (1, 2, 3, 5, 8, 12)
_STEPS, _FEWEST_EDGES, _MOST_EDGES, _REPLAYS = 40_000, 30, 200, 4
_STEPS_A_DECISION, _FEWEST_DRAWS, _MOST_DRAWS = 80, 2, 8
_HANDICAPS = (4, 6, 10)
_CLEARANCE_STEPS, _DEVIATIONS = 32, 4.0


class Replays(NamedTuple):
    """How the most daring plans fared under other draws, with a margin one size smaller."""

    runs: int
    broken: int


def calibrated(exploration: Exploration, recovery: Recovery) -> tuple[Margin, Replays]:
    """One size more than the least hold under which no plan from the edge breaks the rule.

    An agent holds one action until no backup passes. With a hold of k it would have been stopped
    k - 1 steps before that, so the backup is played from there again, under new draws.
    """
    simulation, planner = exploration.simulation, Planner(exploration.simulation, recovery)
    limit, pushes, lengths = simulation.steps + exploration.effort.of(_STEPS), [], []

    def passes(moment: Moment) -> bool:
        plays = (planner.play(moment, [], backup) for backup in recovery.backups)
        found = next((play for play in plays if play.passed), None)
        lengths.extend([len(found.actions)] if found else [])
        return found is not None

    edges = exploration.edges(passes, planner.terminal_backup, exploration.starts, stubborn=True)
    for passed, _ in itertools.islice(edges, exploration.effort.sample(_MOST_EDGES, 16)):
        if 1 < len(passed) <= PUSH_STEPS:
            pushes.append(passed)
        if simulation.steps > limit and len(pushes) >= exploration.effort.sample(_FEWEST_EDGES, 8):
            break

    def breaks(moment: Moment) -> bool:
        plays = (planner.play(moment, [], backup) for backup in recovery.backups)
        return all(play.verdict is BROKEN for play in plays)

    for hold, wider in itertools.pairwise(_HOLDS):
        moments = [passed[-hold] for passed in pushes if len(passed) >= hold] * _REPLAYS
        is_last = wider == _HOLDS[-1]
        broken = (sum if is_last else any)(map(breaks, moments))
        if not broken:
            break
    usual = np.mean(lengths) if lengths else np.inf
    draws = int(np.clip(_STEPS_A_DECISION // usual, _FEWEST_DRAWS, _MOST_DRAWS))
    margin = Margin(
        draws, wider, _clearance(exploration, planner, [passed[-1] for passed in pushes])
    )
    margin = _holding_starts(exploration, recovery, margin)
    return margin, Replays(len(moments), int(broken))


def _clearance(exploration: Exploration, planner: Planner, moments: list[Moment]) -> Floats | None:
    """From how far two plays of one plan drift apart, in the numbers that the rule reads."""
    simulation = exploration.simulation
    read = list(map(simulation.step_judge.reads, simulation.step_judge.measured))

    def measures(moment: Moment) -> Floats:
        with simulation.measuring() as measured:
            exploration.run(moment, planner.terminal_backup, _CLEARANCE_STEPS)
        return np.reshape(measured[:_CLEARANCE_STEPS], (-1, len(read)))

    squares, counts = np.zeros((_CLEARANCE_STEPS, len(read))), np.zeros((_CLEARANCE_STEPS, 1))
    # An episode may end soon after an edge, and so show nothing of how the later steps drift.
    for moment in [*moments, *exploration.starts[: len(moments)]] if any(read) else ():
        one, other = measures(moment), measures(moment)
        length = min(len(one), len(other))
        squares[:length] += np.nan_to_num(np.square(one[:length] - other[:length]))
        counts[:length] += 1
    widths = np.maximum.accumulate(np.sqrt(squares / counts.clip(1))) * read * _DEVIATIONS
    return widths if widths.any() else None


def _holding_starts(exploration: Exploration, recovery: Recovery, margin: Margin) -> Margin:
    """With as much of its clearance, and as much of a handicap, as the starts have room for."""

    def lost(margin: Margin) -> int:
        return len(
            lost_moments(exploration, replace(recovery, margin=margin), exploration.starts[:32])
        )

    rule, widths = exploration.simulation.step_judge.safety.rule, margin.clearance
    has_no_limit = rule is not None and bool(rule.names & STEP_NAMES)
    if widths is None and not has_no_limit:
        return margin
    anyway = lost(margin := margin._replace(clearance=None))

    def first_to_hold(options: Iterable[Margin]) -> Margin:
        return next((option for option in options if lost(option) <= anyway), margin)

    if widths is not None:
        margin = first_to_hold(margin._replace(clearance=widths * x) for x in (1, 0.5, 0.25))
    return first_to_hold(margin._replace(handicap=x) for x in _HANDICAPS if has_no_limit)
