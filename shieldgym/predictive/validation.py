"""Earns the terminal set: fits one, and shrinks it until the first backup holds from its edge."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.counterexamples import probed
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.simulation import BROKEN, GOES_ON, Moment
from shieldgym.predictive.terminal_set import TerminalSet

DWELL, _BRIEF_DWELL, _MUCH_SOONER = 5, 2, 0.85
_SETTLING_STEPS, _FIT_STEPS, _MOST_PUSHES = 250, 60_000, 200
_SLACK = 0.5
"""The set's edge is at this share of the least level that a failing run has stayed within."""
_ROOM_AT_REST = 100.0
_LEAST_ARRIVING = 0.5
"""The set is of no use unless this share of the runs that last reach it."""
_VALIDATION_STEPS, _FEWEST_RUNS, _MOST_RUNS, _MOST_SHRINKS = 150_000, 100, 500, 6
_FEWEST_SLOW_RUNS = 20


class Validation(NamedTuple):
    """The runs from the edge of the final set. None of them broke the rule."""

    runs: int
    steps: int
    """How long each was, unless its episode ended before."""
    shrunk: int
    """How often a run broke the rule from an earlier, larger set."""


def first_recovery(
    exploration: Exploration, terminal_backup: Backup, roots: list[Moment]
) -> Recovery:
    """With one backup, and a terminal set that no failing run so far has stayed in."""
    simulation, steps = exploration.simulation, exploration.length(_SETTLING_STEPS)
    good: list[Floats] = []
    bad: list[Floats] = []
    memories = {0}

    def holds(moment: Moment) -> bool:
        states, verdict = exploration.run(moment, terminal_backup, steps)
        if verdict is BROKEN:
            bad.append(states)
        elif verdict is GOES_ON or len(states) == steps:
            good.append(states)
            memories.add(int(simulation.memory[0]))
        return verdict is not BROKEN

    limit = simulation.steps + exploration.effort.of(_FIT_STEPS)
    for start in exploration.starts[: exploration.effort.sample(8)]:
        holds(start)
    for _ in itertools.islice(exploration.edges(holds, terminal_backup, roots), _MOST_PUSHES):
        if simulation.steps > limit:
            break
    without = Recovery((terminal_backup,), None, exploration.episode)
    if not good:
        return without
    terminal = TerminalSet.around(good, exploration.scaling, DWELL)
    # A run that is leaving when it is cut off may be about to fail.
    usual = float(np.median([terminal.level(run[-1]) for run in good]))
    bad += [run for run in good if _is_leaving(terminal, run, usual)]
    good = [run for run in good if not _is_leaving(terminal, run, usual)]
    terminal = TerminalSet.around(good, exploration.scaling, DWELL)
    if bad:
        terminal = terminal.sharpened(good, bad)
    # The set never reaches beyond where runs were seen: at rest, or early on their way there.
    early = np.quantile([terminal.level(run[:DWELL][-1]) for run in good], 0.75)
    seen = max(early, np.quantile(terminal.levels(np.concatenate(good)), 0.9))
    if not bad and all((run[1:] == run[0]).all(axis=1).any() for run in good):
        # The backup stands or circles wherever it is, so no plan could come in from outside.
        seen = _ROOM_AT_REST * max(terminal.level(run[0]) for run in good)
    terminal = replace(terminal, monitor_states=tuple(sorted(memories)))

    def sized(dwell: int) -> TerminalSet:
        own = replace(terminal, dwell=dwell)
        return own.up_to(max(min([seen, *(_SLACK * own.depth(run) for run in bad)]), 1e-12))

    def wait(own: TerminalSet) -> float:
        return float(np.mean([_arrival(own, run) or len(run) for run in good]))

    # To dwell covers what the state leaves out. A compiled step is known to read nothing else.
    usual_set, brief = sized(DWELL), sized(_BRIEF_DWELL)
    is_sooner = simulation.player is not None and wait(brief) < _MUCH_SOONER * wait(usual_set)
    terminal = brief if is_sooner else usual_set
    if bad and (np.concatenate(good)[:, exploration.scaling.used] % 1).any(axis=0).all():
        terminal = probed(exploration, terminal, terminal_backup)
    arrivals = [time for run in good if (time := _arrival(terminal, run)) is not None]
    if len(arrivals) < _LEAST_ARRIVING * len(good):
        return without
    # A longer horizon allows a little more, and makes the closest calls much slower.
    return Recovery((terminal_backup,), terminal, max(int(1.3 * np.quantile(arrivals, 0.75)), 30))


def _is_leaving(terminal: TerminalSet, run: Floats, usual: float) -> bool:
    levels, tenth = terminal.levels(run), max(len(run) // 10, 1)
    late, middle = levels[-tenth:].mean(), levels[len(run) // 2 :][:tenth].mean()
    return bool(late > max(2 * middle, 3 * usual, len(terminal.shape) / 4))


def _arrival(terminal: TerminalSet, run: Floats) -> int | None:
    """After how many steps a run has dwelt in the set."""
    inside = np.convolve(terminal.levels(run) <= 1, np.ones(terminal.dwell), "valid")
    times = np.flatnonzero(inside == terminal.dwell)
    return int(times[0]) + terminal.dwell if len(times) and len(run) >= terminal.dwell else None


def validated(
    exploration: Exploration, recovery: Recovery, roots: list[Moment]
) -> tuple[Recovery, Validation | None]:
    """Play the first backup for a whole episode from where the most daring plans enter the set.

    Each failure shrinks the set, and the count starts again. A set that keeps failing is dropped.
    """
    simulation, terminal_backup = exploration.simulation, recovery.backups[0]
    wanted = int(np.clip(_VALIDATION_STEPS // exploration.episode, _FEWEST_RUNS, _MOST_RUNS))
    wanted = exploration.effort.of(wanted, _FEWEST_SLOW_RUNS)
    for shrunk in range(_MOST_SHRINKS + 1):
        if (terminal := recovery.terminal) is None:
            break
        planner, runs, failed = Planner(simulation, recovery), 0, None
        for entry, states in itertools.islice(
            _entries(exploration, planner, roots, wanted), wanted
        ):
            run, verdict = exploration.run(entry, terminal_backup, exploration.episode)
            if verdict is BROKEN or not np.array_equal(simulation.memory[1:], entry.memory[1:]):
                failed = np.concatenate([states[-terminal.dwell :], run])
                break
            runs += 1
        if failed is None:
            if runs < wanted:
                break
            return recovery, Validation(runs, exploration.episode, shrunk)
        level = terminal.depth(failed[: 4 * terminal.dwell])
        smaller = terminal.up_to(max(_SLACK * level, 1e-12))
        recovery = replace(recovery, terminal=smaller, hopeless=None)
    return replace(recovery, terminal=None, horizon=exploration.episode), None


def _entries(
    exploration: Exploration, planner: Planner, roots: list[Moment], wanted: int
) -> Iterator[tuple[Moment, list[Floats]]]:
    """Where plans reach the set from the last moment of a push that passes, and the way there."""
    simulation, found = exploration.simulation, {}

    def passes(moment: Moment) -> bool:
        for backup in planner.recovery.backups:
            play = planner.play(moment, [], backup)
            if play.passed:
                if play.verdict is GOES_ON:
                    found[id(moment)] = simulation.here(), play.states
                return True
        return False

    for (*_, edge), _ in itertools.islice(
        exploration.edges(passes, planner.terminal_backup, roots), 10 * wanted
    ):
        if id(edge) in found or (passes(edge) and id(edge) in found):
            yield found[id(edge)]
        found.clear()
