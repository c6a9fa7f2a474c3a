"""Learns more backups, for the moments from which the earlier ones do not get back to safety.

They only lead to the terminal set, and every plan is played before it is relied on. So adding one
needs no new validation, and a stored plan stays good.
"""

from dataclasses import replace

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup, LinearBackup
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.simulation import BROKEN, Moment
from shieldgym.predictive.tuning import Cost, minimise

MOST_BACKUPS = 6
_BATCH, _MOST_MOMENTS = 8, 160
_LEAST_GAIN = 0.3
"""A backup is kept if it saves this share of the lost moments. Each one slows every refusal."""


def lost_moments(
    exploration: Exploration, recovery: Recovery, moments: list[Moment]
) -> list[Moment]:
    """Those from which no backup passes."""
    planner = Planner(exploration.simulation, recovery)
    return [moment for moment in moments if planner.find(moment, []) is None]


def with_backup(
    exploration: Exploration,
    recovery: Recovery,
    backup: Backup,
    lost: list[Moment],
    gain: float = _LEAST_GAIN,
) -> tuple[Recovery, list[Moment]]:
    """With one more backup, if it saves enough of the ``lost`` moments; and those still lost."""
    planner = Planner(exploration.simulation, recovery)
    left = [moment for moment in lost if not planner.play(moment, [], backup).passed]
    if len(left) >= (1 - gain) * len(lost):
        return recovery, lost
    return replace(recovery, backups=(*recovery.backups, backup)), left


def with_recovery_controllers(
    exploration: Exploration, recovery: Recovery, lost: list[Moment], budget: int, each: int
) -> tuple[Recovery, list[Moment]]:
    """Add backups for ``lost`` moments, within a ``budget`` of steps. One takes ``each``."""
    budget, each = map(exploration.effort.of, (budget, each))
    limit = exploration.simulation.steps + budget - each // 2
    while lost and len(recovery.backups) < MOST_BACKUPS and exploration.simulation.steps < limit:
        learned = _learned_controller(
            exploration, recovery, exploration.pick(lost, _MOST_MOMENTS), each
        )
        recovery, lost = with_backup(exploration, recovery, learned, lost)
    return recovery, lost


def _learned_controller(
    exploration: Exploration, recovery: Recovery, lost: list[Moment], budget: int
) -> LinearBackup:
    """A linear policy, and when it hands over, by the cross-entropy method."""
    simulation, scaling, terminal = exploration.simulation, exploration.scaling, recovery.terminal
    limit, planner = simulation.steps + budget, Planner(simulation, recovery)
    linear = [backup for backup in recovery.backups if isinstance(backup, LinearBackup)]
    states = scaling(np.array([moment.state for moment in lost]))
    size = simulation.controls.size, states.shape[1]
    gains, offset = scaling.parts(linear[-1]) if linear else (np.zeros(size), np.zeros(size[0]))
    # A change of 1 in a parameter moves the output by about 1 in the lost states.
    units = np.sqrt(np.square(states).mean(axis=0) + 0.1) * np.sqrt(size[1] / 4)

    def backup_of(parameters: Floats) -> LinearBackup:
        table = parameters[:-1].reshape(size[0], -1)
        steps = int(np.clip(0.3 * recovery.horizon * np.exp(parameters[-1]), 1, recovery.horizon))
        own = gains + table[:, :-1] / units, offset + table[:, -1] / 2
        return scaling.backup("a learned linear policy", *own, steps)

    def loss(moment: Moment, backup: LinearBackup) -> float:
        play = planner.play(moment, [], backup)
        share = len(play.states) / recovery.horizon
        if play.passed:
            return 0.3 * share
        level = 1.0 if terminal is None else terminal.levels(np.array(play.states[-10:])).mean()
        far = float(np.nan_to_num(np.log1p(level), nan=20.0)) / 10
        return 0.6 + far + (0.7 * (1 - share) if play.verdict is BROKEN else 0)

    def new_cost() -> Cost | None:
        moments = exploration.pick(lost, exploration.effort.sample(_BATCH))

        def cost(parameters: Floats) -> float:
            backup = backup_of(parameters)
            return sum(loss(moment, backup) for moment in moments)

        return cost if simulation.steps < limit else None

    start = np.zeros(size[0] * (size[1] + 1) + 1)
    return backup_of(minimise(new_cost, start, np.full(len(start), 0.4), exploration.rng))
