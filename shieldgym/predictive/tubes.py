"""Plays a plan on intervals, over all of the noise at once, where the step can be traced.

The actions are chosen for the middle of each box and then fixed, since feedback on a box would
only widen it. The plan passes if every box keeps the rule, and the last lies in the terminal set.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup, FunctionBackup
from shieldgym.predictive.judged_step import plain_step
from shieldgym.predictive.simulation import Simulation
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.program import NotTraceable


class Tube(NamedTuple):
    actions: list[Any]
    boxes: list[Floats]
    """``(k, 2)`` bounds on the state after each action, in any episode that goes on."""


class Tubes:
    """The traced step with the rule. The constructor raises `NotTraceable` if there is none."""

    def __init__(self, env: Env, simulation: Simulation) -> None:
        if simulation.step_judge.safety.info_names:
            raise NotTraceable("the rule reads the info")
        self._controls, step = simulation.controls, plain_step(env, simulation)
        noise = step.simulator.noise or ()
        bounds = [getattr(variable, "bounds", (-np.inf, np.inf)) for variable in noise]
        self._noise = np.reshape(bounds, (-1, 2))
        if not np.isfinite(self._noise).all():
            raise NotTraceable("its noise has no bounds")
        self._program = step.where_safe()

    def after(self, box: Floats, action: Any) -> Floats | None:
        """Where a box may be after a step, if the episode goes on. None if that may be unsafe."""
        controls = self._controls
        command = np.repeat(np.ravel(() if controls.listed else action), 2).reshape(-1, 2)
        whole = np.concatenate([box, command, self._noise])[None]
        images = images_of(self._program, controls.column(action), whole)
        if images.bad[0] or images.unknown[0] or not len(images.bounds):
            return None
        going = images.bounds[images.bounds[:, -1, 0] <= 0, :-1]
        if len(going) < 2:
            return np.asarray(going.reshape(-1, 2))
        return np.column_stack([going[:, :, 0].min(axis=0), going[:, :, 1].max(axis=0)])

    def play(
        self,
        state: Floats,
        first: Sequence[Any],
        backups: tuple[Backup, Backup],
        terminal: TerminalSet | None,
        limits: tuple[int, int | None],
    ) -> Tube | None:
        """Like `Planner.play`.

        ``backups`` are the one to play and the terminal controller. ``limits`` are the horizon and
        the steps that are left of the episode.
        """
        (backup, terminal_backup), (horizon, left) = backups, limits
        if isinstance(backup, FunctionBackup) or isinstance(terminal_backup, FunctionBackup):
            return None
        tube, box, inside = Tube([], []), np.column_stack([state, state]), 0
        reach = None if terminal is None else np.abs(terminal.shape)
        for count in range(-len(first), horizon):
            backup = (
                terminal_backup if backup.steps is not None and count >= backup.steps else backup
            )
            action = first[count] if count < 0 else backup.act(state, None, self._controls)
            if (after := self.after(box, action)) is None:
                return None
            box = after
            tube.actions.append(action)
            tube.boxes.append(box)
            if not len(box) or len(tube.actions) == left:
                return tube
            state = (box[:, 0] + box[:, 1]) / 2
            if terminal is None or reach is None or count < 0:
                continue
            radius = np.linalg.norm(reach.dot(box[:, 1] - state))
            if not radius <= 1:
                return None  # It has outgrown the terminal set.
            if (level := terminal.level(state)) <= 1:
                inside, backup = inside + (backup is terminal_backup), terminal_backup
                if inside >= terminal.dwell and level**0.5 + radius <= 1:
                    return tube
            else:
                inside, backup = 0, terminal_backup if level <= backup.level else backup
        return None
