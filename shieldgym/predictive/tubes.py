"""Plays a plan on intervals, over all of the noise at once, where the step can be traced.

The actions are chosen for the middle of each box and then fixed, since feedback on a box would
only widen it. The plan passes if every box keeps the rule, and the last lies in the terminal set.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.commanded import Commanded
from shieldgym.adapters.environment import read_environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.state import StateSource
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import has_disturbance
from shieldgym.predictive.backups import Backup, LinearBackup
from shieldgym.predictive.simulation import Simulation
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.spec.variables import Variable
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.conditions import decide
from shieldgym.tracing.programs.program import BAD, Graph, Leaf, NotTraceable, Program, Tree


class Tube(NamedTuple):
    actions: list[Any]
    boxes: list[Floats]
    """``(k, 2)`` bounds on the state after each action, in any episode that goes on."""


class Tubes:
    """The traced step with the rule. The constructor raises `NotTraceable` if there is none."""

    def __init__(self, env: Env, simulation: Simulation, source: StateSource) -> None:
        spec, safety = simulation.spec, simulation.step_judge.safety
        if (rule := safety.rule) is None or simulation.step_judge.remembers or safety.info_names:
            raise NotTraceable("the rule is a function, reads the info or speaks of the past")
        if not simulation.twin.is_bare or callable(source):
            raise NotTraceable("a wrapper changes the steps, or the state is given by a function")
        self._controls, self._size = simulation.controls, len(spec.names)
        try:
            environment = read_environment(*_traceable(env, simulation, source), rule)
        except ShieldGymError as error:
            raise NotTraceable("the state cannot be set") from error
        if environment.untraced:
            raise NotTraceable(environment.untraced)
        step, noise = environment.simulator.program(), environment.simulator.noise or ()
        if has_disturbance(noise):
            raise NotTraceable("it reads a series or a parameter, whose range nothing would check")
        bounds = [getattr(variable, "bounds", (-np.inf, np.inf)) for variable in noise]
        self._noise = np.reshape(bounds, (-1, 2))
        if not np.isfinite(self._noise).all():
            raise NotTraceable("its noise has no bounds")
        graph = Graph()
        inputs = [graph.input(i) for i in range(step.n_inputs)]

        def judged(outputs: tuple[int, ...]) -> Tree:
            values = dict(zip(spec.names, outputs, strict=False))
            values |= {"reward": outputs[-2], "terminated": outputs[-1]}
            safe = Leaf((*outputs[: self._size], outputs[-1]))
            return decide(graph, rule, values, safe, Leaf((), BAD))

        trees = tuple(step.call(a, graph, inputs, judged) for a in range(len(step.trees)))
        self._program = Program(graph, trees, step.n_inputs, step.n_noise, self._size + 1)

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
        if not isinstance(backup, LinearBackup) or not isinstance(terminal_backup, LinearBackup):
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
                inside = 0
        return None


def _traceable(env: Env, simulation: Simulation, source: Any) -> tuple[Env, ModelOptions]:
    """What to trace. The points of a `Box` become more variables, after those of the state."""
    controls, variables = simulation.controls, simulation.spec.variables
    if controls.listed:
        picked = controls.actions.values if controls.actions.space == "box" else None
        return env, ModelOptions(variables, actions=picked, state=source)
    paths = ["state"] if source is None else [source] if isinstance(source, str) else source
    commands = [Variable(f"command_{i}_") for i in range(controls.size)]
    state = (*(f"inner.{path}" for path in paths), "command")
    options = ModelOptions((*variables, *commands), state=state)
    return Commanded(private_copy(env.unwrapped)), options
