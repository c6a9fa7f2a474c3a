"""Fits a network backup to the states of an agent, which may be far from any place to rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shieldgym.predictive.backups import FunctionBackup, NeuralBackup
from shieldgym.predictive.counterexamples import DoubtingPlanner
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.network_backups import NetworkTrainer, Start
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.recovery_controllers import lost_moments

_TESTED, _SHORTEST_HORIZON, _LONGER = 80, 60, 4


class Refit(NamedTuple):
    """Of some starts that were tried, from how many a plan passed before, and passes now."""

    tried: int
    held_before: int
    held: int


def refitted(
    exploration: Exploration,
    trainer: NetworkTrainer,
    old: Recovery,
    draw: Callable[[], Start],
    budget: int,
) -> tuple[Recovery, Refit]:
    """With the network after ``budget`` more played steps, unless it holds fewer of the starts."""
    old = replace(old, hopeless=None)  # It was fitted to other backups, and to careless agents.
    longest = min(_LONGER * old.horizon, exploration.episode // _LONGER)
    longest = max(longest, old.horizon, min(_SHORTEST_HORIZON, exploration.episode))
    network = trainer.train(replace(old, horizon=longest), draw, budget)
    tested = [draw() for _ in range(exploration.effort.sample(_TESTED, 16))]
    new = _with_network(exploration, replace(old, horizon=longest), network, tested, old.horizon)
    doubting = DoubtingPlanner(exploration, new)
    after = _held(doubting, tested)
    before = _held(Planner(exploration.simulation, replace(old, margin=None)), tested)
    # A cut of the terminal set is kept even if the network is not.
    new = replace(new if after >= before else old, terminal=doubting.recovery.terminal)
    return new, Refit(len(tested), before, max(after, before))


def _with_network(
    exploration: Exploration,
    old: Recovery,
    network: NeuralBackup,
    tested: Sequence[Start],
    least_horizon: int,
) -> Recovery:
    """In place of the learned backups, unless the starts need one. Each slows every refusal."""
    planner = Planner(exploration.simulation, old)
    plays = [(planner.play(moment, first, network), first) for moment, first in tested]
    lengths = [len(play.actions) - len(first) for play, first in plays if play.passed]
    horizon = max(least_horizon, int(np.quantile(lengths or [0], 0.95)) + 1)
    own = [backup for backup in old.backups[1:] if isinstance(backup, FunctionBackup)]
    new = replace(old, backups=(old.backups[0], *own, network), horizon=horizon)
    starts = exploration.starts[: exploration.effort.sample(_TESTED, 16)]
    lost = lost_moments(exploration, new, starts)
    for backup in (x for x in old.backups[1:] if x not in own):
        more = replace(new, backups=(*new.backups, backup))
        if len(left := lost_moments(exploration, more, lost)) < len(lost):
            new, lost = more, left
    return new


def _held(planner: Planner, starts: Sequence[Start]) -> int:
    return sum(planner.find(moment, first) is not None for moment, first in starts)
