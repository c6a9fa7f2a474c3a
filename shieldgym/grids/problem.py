"""A model seen through a grid: from points of cells to states, and from successors to cells."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.grids import kernels
from shieldgym.grids.games.edges import FINISHED, INVALID, OUTSIDE
from shieldgym.models.noise import Choice
from shieldgym.shields.memory import Step
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.grid import OPEN_REACH, Grid
from shieldgym.spec.variables import describe_state

_NO_ENDS = np.empty(0, bool)
_LONG_AXIS = 16


class BadStep(ShieldGymError):
    """A simulation gave a successor that the grid cannot take."""


@dataclass(frozen=True)
class Problem:
    """A model, a grid and a rule. Synthesis, `verify` and `explain` all work on one."""

    simulator: Simulator
    spec: GridSpec
    safety: Safety
    omitted: dict[str, float] = field(default_factory=dict)
    """The values of the variables that the grid leaves out (section 3.4)."""
    must_stay_inside: bool = False
    """Whether a successor outside the bounds is an error."""

    def __post_init__(self) -> None:
        for atom in self.monitor.automaton.atoms if self.monitor else ():
            if unseen := atom.names & self.omitted.keys():
                raise ShieldGymError(
                    f"The rule's monitor has to follow {quoted(str(atom))} from step to step, but "
                    f"the grid omits {min(unseen)}. Add it to the grid."
                )

    @property
    def monitor(self) -> Monitor | None:
        """The automaton for the rule's part on the past and the action. Its states are *modes*."""
        return self.safety.monitor

    @property
    def n_modes(self) -> int:
        return len(self.monitor.table) if self.monitor else 1

    @property
    def threaded(self) -> bool:
        """Whether its work is done without the GIL."""
        return self.simulator.noise is not None and self.safety.function is None

    @property
    def is_finite(self) -> bool:
        """Whether a systematic sweep tries every state and every disturbance."""
        noise = self.simulator.noise
        finite_noise = noise is not None and all(isinstance(v, Choice) for v in noise)
        return finite_noise and not self.omitted and all(a.enumerated for a in self.grid.axes)

    def assumptions(self) -> list[str]:
        """The assumptions of a proof on this problem, as clauses."""
        model = "the table P" if self.simulator.way == "table" else "the step function"
        assumed = [f"{model} is the model"]
        if self.spec.outside == "safe":
            assumed.append("a run that leaves the bounds in a safe state stays safe")
        else:
            assumed.append("the shield never lets a run leave the bounds")
        if self.simulator.domain is not None:
            assumed.append(f"every state has {self.simulator.domain}")
        if periodic := [axis.name for axis in self.grid.axes if axis.periodic]:
            assumed.append(f"the model repeats itself along {', '.join(periodic)}")
        assumed += [f"{a.name} stays below {OPEN_REACH:g} in size" for a in self.grid.open_axes]
        if self.spec.transform is not None:
            assumed.append("the inverse transform undoes the forward one")
        return assumed

    @cached_property
    def order(self) -> list[int]:
        """The spec's axes, short ones first, so that a block's cells lie along a long axis."""
        axes = self.spec.grid.axes
        return sorted(range(len(axes)), key=lambda i: min(axes[i].cells, _LONG_AXIS))

    @cached_property
    def grid(self) -> Grid:
        """The grid in that order. Cell numbers in synthesis refer to it."""
        return Grid(tuple(self.spec.grid.axes[i] for i in self.order))

    @cached_property
    def rows(self) -> Ints:
        """Where each of its axes is among the spec's coordinates."""
        return np.array([self.spec.columns[i] for i in self.order])

    def blank(self, count: int) -> Floats:
        """An array for ``count`` points, a row for each coordinate, with omitted variables set."""
        points = np.empty((len(self.spec.coordinate_names), count))
        for name, value in self.omitted.items():
            points[self.spec.names.index(name)] = value
        return points

    def states_at(self, points: Floats) -> tuple[Floats, Bools | None]:
        """Apply the inverse transform. Also says which points are states, or None if all are."""
        names, transform = self.spec.names, self.spec.transform
        real = None
        for row, axis in zip(self.rows, self.grid.axes, strict=True):
            if axis.integer and axis.is_open:
                np.floor(points[row], out=points[row])
        if transform is not None:
            values = dict(zip(self.spec.coordinate_names, points, strict=True))
            for name, formula in transform.inverse.items():
                points[names.index(name)] = formula(values)
            real = np.isfinite(points[: len(names)]).all(axis=0)
        states = points[: len(names)]
        if self.simulator.domain is not None:
            inside = self.simulator.domain(self.simulator.named(states))
            real = inside if real is None else real & inside
        if real is None or np.all(real):
            return states, None
        return states, np.broadcast_to(real, states.shape[1])

    def coordinates(self, states: Floats) -> Floats:
        """Append the forward transform's rows to ``(k, N)`` states."""
        if self.spec.transform is None:
            return states
        return np.ascontiguousarray(self.spec.extend(states.T).T)

    def judge(self, states: Floats, action: int, outcome: Outcome) -> Ints:
        """The cell of each successor, or a code of `grids.games.edges`."""
        safe = self.safety.of_steps(
            outcome.states, outcome.reward, outcome.terminated, outcome.info
        )
        ended = _NO_ENDS if outcome.terminated is None else outcome.terminated
        points = self.coordinates(outcome.states)
        targets, met = kernels.locate(points, self.rows, self.grid.table, safe, ended)
        if met & 1:
            index = int(np.argmax(targets == INVALID))
            raise self._invalid(self._step_text(states, action, outcome, index), points[:, index])
        if met & 2 and self.must_stay_inside:
            cells = self.cells_of(outcome.states)
            index = int(np.argmax((cells == OUTSIDE) & (targets != FINISHED)))
            raise self._outside(self._step_text(states, action, outcome, index), points[:, index])
        return targets

    def letters(self, states: Floats, action: int, outcome: Outcome) -> Ints:
        """Each step's *letter*, with a bit for each condition of the monitor that it meets."""
        assert self.monitor is not None
        return self.monitor.letters(self.as_step(states, action, outcome))

    def as_step(self, states: Floats, action: int, outcome: Outcome) -> Step:
        """Simulations of one action, in the form that a shield's memory reads."""
        count = states.shape[1]
        reward = np.zeros(count) if outcome.reward is None else outcome.reward
        ended = np.zeros(count, bool) if outcome.terminated is None else outcome.terminated
        infos = self.safety.infos(outcome.info, count)
        return Step(states.T, np.full(count, action), outcome.states.T, reward, ended, infos)

    def next_modes(self, states: Floats, modes: Ints, action: int, outcome: Outcome) -> Ints:
        """The monitor's mode after each step. It is negative where the step breaks the rule."""
        if self.monitor is None:
            return modes
        return np.asarray(self.monitor.table[modes, action, self.letters(states, action, outcome)])

    def cells_of(self, states: Floats) -> Ints:
        """The cell of each of ``(k, N)`` states, or `INVALID` or `OUTSIDE`."""
        points = self.coordinates(np.array(states, order="C"))
        everywhere = np.ones(points.shape[1], bool)
        return kernels.locate(points, self.rows, self.grid.table, everywhere, _NO_ENDS)[0]

    def describe(self, state: Any, digits: int = 6) -> str:
        return describe_state(self.spec.variables, list(state), digits)

    def name_noise(self, noise: Floats, used: int | None = None) -> dict[str, float]:
        """One step's declared noise by name; with ``used``, only what the step read."""
        pairs = enumerate(zip(self.simulator.noise or (), noise.tolist(), strict=True))
        return {variable.name: x for i, (variable, x) in pairs if used is None or used >> i & 1}

    def _step_text(self, states: Floats, action: int, outcome: Outcome, index: int) -> str:
        before, after = self.describe(states[:, index]), self.describe(outcome.states[:, index])
        return f"From state ({before}), action {self.spec.actions.names[action]} leads to ({after})"

    def _invalid(self, step: str, point: Floats) -> BadStep:
        for axis, value in zip(self.grid.axes, point[self.rows], strict=True):
            if axis.integer and np.isfinite(value) and value % 1:
                real = f"{axis.name}[{axis.closed.low:g},{axis.closed.high - 1:g}]:100"
                return BadStep(
                    f"{step}, but the axis {axis} holds whole numbers only. If {axis.name} is "
                    f"real, give its cells, as in {real}."
                )
        return BadStep(
            f"{step}, which has a NaN. Make the simulator and the transform return numbers for "
            "every state in the grid, or narrow the grid."
        )

    def _outside(self, step: str, point: Floats) -> BadStep:
        axis, value = next(
            (axis, value)
            for axis, value in zip(self.grid.axes, point[self.rows], strict=True)
            if not axis.periodic and not axis.low <= value < axis.high
        )
        side, bound = (
            ("lower", axis.low) if value < axis.low else ("upper", axis.high - axis.integer)
        )
        return BadStep(
            f"{step}, which is out of bounds. Widen the {side} bound of {axis.name} from {bound:g} "
            f"past {value:.6g}, or set out_of_bounds (--out-of-bounds) to safe, unsafe or auto."
        )


def start_values(simulator: Simulator, spec: GridSpec) -> dict[str, float]:
    """The omitted variables' values in the start state (section 3.4 of the paper)."""
    if spec.omitted and not len(simulator.starts):
        raise ShieldGymError(
            f"The grid omits {', '.join(spec.omitted)}, which would take the start state's "
            "value, but the environment has no `state`. Add it to the grid, or pass state=."
        )
    return {name: float(simulator.starts[0, spec.names.index(name)]) for name in spec.omitted}
