"""Plays plans through the kernel: in a simulation's twin, or from where a live environment is."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.adapters.state import set_state
from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup, ExploringBackup, FunctionBackup
from shieldgym.predictive.compiled import kernel
from shieldgym.predictive.compiled import layout as at
from shieldgym.predictive.compiled.step import CompiledStep, Fit, compiled_step
from shieldgym.predictive.judged_step import state_paths
from shieldgym.predictive.simulation import BROKEN, ENDED, GOES_ON, Moment, Play, Simulation
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.tracing.programs.program import NotTraceable

_VERDICTS = {at.GOES_ON: GOES_ON, at.BROKEN: BROKEN, at.ENDED: ENDED, at.ARRIVED: GOES_ON}


class Seat:
    """What the kernel needs to play from one unwrapped environment.

    It steps the data of a twin's engine in place. A live environment's is copied first.
    """

    def __init__(self, step: CompiledStep, simulation: Simulation, core: Any) -> None:
        controls, size = simulation.controls, len(simulation.spec.names)
        self.step, self.core, self.fit = step, core, Fit(step, core)
        self._in_place = core is simulation.twin.core
        points = controls.listed if step.engine else ()
        table = np.array(points, np.float64) if controls.listed else controls.box
        # The results are a state and two flags, or the controls. The inputs hold either.
        sizes = step.n_inputs, step.n_inputs + 2, 2 * at.WIDEST_LAYER
        self._arrays = [table, *map(np.zeros, sizes)]
        self.machine = machine = at.empty()
        machine[at.CONTROLS_AT : at.SCRATCH_AT + 1] = [x.ctypes.data for x in self._arrays]
        machine[[at.STATE_SIZE, at.N_OUTPUTS]] = size, controls.size
        machine[at.N_LISTED], machine[at.IS_FLOAT32] = len(controls.listed), controls.is_float32
        machine[at.COMMAND_SIZE] = table.size // max(len(table), 1)
        machine[at.COMMAND_PLACE] = step.engine.command_place if step.engine else size
        machine[at.STEP_CODE] = step.code.address
        machine[at.CTRL_CODE] = step.engine.ctrl_code.address if step.engine else 0
        self.take_given(step)
        self._model = self._source = None
        self.binding: Any = None
        """The engine's data that `machine` points to."""

    def take_given(self, step: CompiledStep) -> None:
        """Play the agent's own actions by this code."""
        self.given, self.machine[at.GIVEN_STEP_CODE] = step, step.code.address
        self.machine[at.GIVEN_CTRL_CODE] = step.engine.ctrl_code.address if step.engine else 0

    def is_ready(self) -> bool:
        """Whether the kernel would step as the environment does now."""
        if not self.fit.holds():
            return False
        core, engine = self.core, self.step.engine
        if engine is not None and (core.model is not self._model or core.data is not self._source):
            self._model, self._source = core.model, core.data
            data = core.data if self._in_place else copy.copy(core.data)
            self.binding = data, engine.bind(self.machine, core.model, data, core.data)
        return True


class Player:
    """The constructor raises `NotTraceable` unless the simulation's step can be compiled."""

    def __init__(self, env: Env, simulation: Simulation) -> None:
        self._simulation, self._controls = simulation, simulation.controls
        self._dtype = self._controls.space.dtype
        self._step = compiled_step(env, simulation, self._dtype)
        self._other_steps: dict[Any, CompiledStep | None] = {self._dtype: self._step}
        self._env, self._seats = env, dict[int, Seat]()
        self._make_room(64)

    def seat(self, core: Any, first: Sequence[Any] = ()) -> Seat | None:
        """One that is ready to play the actions in ``first``, if compiled code can."""
        if (seat := self._seats.get(id(core))) is None:
            seat = self._seats[id(core)] = Seat(self._step, self._simulation, core)
        if first and not self._controls.listed:
            if (step := self._step_for(first[0].dtype)) is None:
                return None
            if step is not seat.given:
                seat.take_given(step)
        return seat if seat.is_ready() else None

    def can_play(self, backups: Sequence[Backup]) -> bool:
        """Whether they are all layers, and the kernel has room for those and for the state."""
        return self.states.shape[1] <= at.WIDEST_LAYER and all(
            not isinstance(x, FunctionBackup) and x.packed.widest <= at.WIDEST_LAYER
            for x in backups
        )

    def leaves_gil(self, core: Any, action: Any) -> bool:
        """Whether a play of this action would be long, and would run no Python of the user's."""
        return self._step.engine is not None and self.seat(core, [action]) is not None

    def start_episode(self, core: Any) -> None:
        """Compare what is too slow to compare at each step."""
        if (seat := self._seats.get(id(core))) is not None:
            seat.fit.holds(thoroughly=True)

    def play(
        self,
        moment: Moment,
        first: Sequence[Any],
        backups: tuple[Backup, Backup],
        terminal: TerminalSet | None,
        horizon: int,
        hopeless: float | None = None,
    ) -> Play | None:
        """As `Planner.play`, but a live moment leaves the twin alone. None leaves it to Python.

        ``backups`` are the one to play and the terminal controller.
        """
        simulation, twin, (backup, last) = self._simulation, self._simulation.twin, backups
        if not self.can_play(backups):
            return None
        assert not isinstance(backup, FunctionBackup)
        assert not isinstance(last, FunctionBackup)
        if (live := moment.live) is None:
            simulation.go(moment)
        if (seat := self.seat(twin.core if live is None else live.core, first)) is None:
            return None
        if len(first) + horizon >= len(self.states):
            self._make_room(2 * (len(first) + horizon))
        self.states[0] = moment.state
        for row, action in enumerate(first):
            self.actions[row] = self.row_of(action)
        noise = (
            (backup.noise.ctypes.data, backup.hold) if type(backup) is ExploringBackup else (0, 1)
        )
        left = twin.steps_left if live is None else live.steps_left
        outcome, count = kernel.play(
            seat.machine,
            backup.packed.address,
            last.packed.address,
            0 if terminal is None else terminal.packed.address,
            len(first),
            horizon,
            -1 if left is None else max(left, 1),
            hopeless or math.inf,
            *self._addresses,
            *noise,
        )
        simulation.steps += count
        states = list(self.states[1 : count + 1].copy())
        if live is None:
            self._move_twin(states[-1], count)
        actions = [*first[:count], *self.actions_in(self.actions[len(first) : count])]
        return Play(outcome in (at.ENDED, at.ARRIVED), _VERDICTS[outcome], actions, states)

    def row_of(self, action: Any) -> Any:
        """An action as the kernel takes it."""
        return self._controls.column(action) if self._controls.listed else action.ravel()

    def actions_in(self, rows: Floats) -> list[Any]:
        """Undo `row_of`."""
        if listed := self._controls.listed:
            return [listed[column] for column in rows[:, 0].astype(int).tolist()]
        points = rows.astype(self._dtype).reshape(len(rows), *(self._controls.space.shape or ()))
        return list(points) if points.ndim > 1 else [np.asarray(point) for point in points]

    def _step_for(self, dtype: Any) -> CompiledStep | None:
        if dtype not in self._other_steps:
            self._other_steps[dtype] = None
            if Fit(self._step, self._env.unwrapped).holds():
                try:
                    self._other_steps[dtype] = compiled_step(self._env, self._simulation, dtype)
                except NotTraceable:
                    return None
        return self._other_steps[dtype]

    def _move_twin(self, state: Floats, steps: int) -> None:
        simulation = self._simulation
        if self._step.engine is None:
            set_state(simulation.twin.core, state_paths(simulation.source), state)
        simulation.state = state
        simulation.twin.pass_time(steps)

    def _make_room(self, steps: int) -> None:
        self.states = np.zeros((steps + 1, len(self._simulation.spec.names)))
        self.actions = np.zeros((steps + 1, 1 if self._controls.listed else self._controls.size))
        self._addresses = self.states.ctypes.data, self.actions.ctypes.data
