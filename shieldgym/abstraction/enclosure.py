"""Where a box of states and noise can go in one step: the model's own functions on intervals."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.abstraction.problem import Problem
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.intervals.branching import Path, Unbounded, all_paths
from shieldgym.intervals.functions import OPERATIONS, SUPPORTED, on_intervals
from shieldgym.intervals.interval import Interval
from shieldgym.models.noise import Choice
from shieldgym.reading.simulator import CompiledSimulator
from shieldgym.space.grid import Axis

BAD, HARMLESS = "bad", "harmless"
"""How a path can end, other than with the successor's coordinates."""


class Images(NamedTuple):
    """What N boxes lead to. A box may have several images, one a path."""

    owners: Ints
    bounds: Floats
    """``(2, d, M)``: each image's least and greatest coordinates, within the grid."""
    bad: Bools
    """The boxes from which the step may be unsafe, or could not be bounded."""
    harmless: Bools
    """The boxes with a path that needs no image: to a goal, safely outside, or from no state."""
    reads: Bools
    """``(m, N)``: which noise variables each box's paths read."""


class _Noise(Sequence[Interval]):
    """Makes each entry when it is first read, and so records which are."""

    def __init__(self, make: Callable[[int], Interval], count: int) -> None:
        self._make, self._count = make, count
        self.read: dict[int, Interval] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        index = range(self._count)[index]
        if index not in self.read:
            self.read[index] = self._make(index)
        return self.read[index]


class Encloser:
    """Encloses the successors of boxes.

    A box has a row for each axis of the problem's grid, then one for each noise variable. The
    row of a `Choice` holds indices into its values. An omitted variable takes every value at
    once, so nothing has to be assumed about it, unless ``pinned`` holds it at its start value.
    """

    def __init__(self, problem: Problem, pinned: bool = False) -> None:
        assert isinstance(problem.simulator, CompiledSimulator)
        self._problem, self._model, self._pinned = problem, problem.simulator.model, pinned
        self._dynamics = on_intervals(self._model.dynamics)
        self._cost = on_intervals(self._model.cost) if problem.safety.reads_step else None
        function = problem.safety.function
        self._safe = None if function is None else on_intervals(function)
        self.noise = self._model.disturbances

    def whole_boxes(self, cell_bounds: Floats) -> Floats:
        """Boxes of the given ``(2, d, N)`` cells and all of the noise."""
        ranges = [(0, len(v.values) - 1) if isinstance(v, Choice) else v.bounds for v in self.noise]
        noise = np.array(ranges, dtype=np.float64).reshape(-1, 2).T[:, :, None]
        return np.concatenate([cell_bounds, noise.repeat(cell_bounds.shape[2], axis=2)], axis=1)

    def images(self, boxes: Floats, action: int | None) -> Images:
        """The images under an action; or, with None, whether the boxes' own states are safe."""
        size, n_axes = boxes.shape[2], len(self._problem.grid.axes)
        owners: list[Ints] = [np.empty(0, np.intp)]
        bounds: list[Floats] = [np.empty((2, n_axes, 0))]
        bad, harmless = np.zeros((2, size), bool)
        reads = np.zeros((len(self.noise), size), bool)
        for lanes, active, result in self._paths(boxes, action):
            own = lanes[active]
            ending, read = result or (BAD, range(len(self.noise)))
            for variable in read:
                reads[variable, own] = True
            if isinstance(ending, str):
                (bad if ending == BAD else harmless)[own] = True
            else:
                owners.append(own)
                bounds.append(ending if len(own) == len(lanes) else ending.compress(active, axis=2))
        return Images(np.concatenate(owners), np.concatenate(bounds, axis=2), bad, harmless, reads)

    def _paths(self, boxes: Floats, action: int | None) -> Iterator[tuple[Ints, Bools, Any]]:
        def run(path: Path, lanes: Ints) -> tuple[Any, list[int]]:
            def row(index: int) -> Floats:
                return boxes[:, index].take(lanes, axis=1)

            noise = _Noise(lambda i: self._disturbance(path, i, row(n_axes + i)), len(self.noise))
            axes = enumerate(self._problem.grid.axes)
            values = {axis.name: Interval(path, row(i), axis.integer) for i, axis in axes}
            return self._step(path, values, action, noise), list(noise.read)

        n_axes = len(self._problem.grid.axes)
        try:
            yield from all_paths(run, boxes.shape[2])
        except ShieldGymError:
            raise
        except Exception as error:
            raise ShieldGymError(
                f"Cannot certify: on intervals, the model raised {type(error).__name__}: {error}. "
                "Use only the operations that docs/guarantees.md lists."
            ) from error

    def _step(self, path: Path, values: dict[str, Any], action: int | None, noise: _Noise) -> Any:
        problem, simulator = self._problem, self._problem.simulator
        frame, transform = problem.frame, problem.frame.transform
        values |= {name: self._omitted(path, name) for name in problem.omitted}
        for name, formula in transform.inverse.items() if transform else ():
            values[name] = formula(values, OPERATIONS)
        if simulator.domain is not None and not simulator.domain(values, OPERATIONS):
            return HARMLESS
        if action is None:
            return HARMLESS if self._holds(values, problem.safety.on_states) else BAD
        if simulator.goal is not None and simulator.goal(values, OPERATIONS):
            return HARMLESS
        state, constants = tuple(values[name] for name in frame.names), self._model.constants
        successor = tuple(self._dynamics(state, action, noise, constants))
        values = dict(zip(frame.names, successor, strict=True))
        ended = simulator.goal is not None and simulator.goal(values, OPERATIONS)
        if self._cost is not None:
            unsafe = not self._model.safe_condition(values, OPERATIONS)
            cost, ended = self._cost(state, action, successor, constants), ended or unsafe
            reward = 0.0 - cost - self._model.unsafe_penalty * unsafe
            values |= {"reward": reward, "terminated": float(ended)}
        if not self._holds(values, problem.safety.expression):
            return BAD
        if ended:
            return HARMLESS
        for name, formula in transform.forward.items() if transform else ():
            values[name] = formula(values, OPERATIONS)
        point = [_on_axis(Interval.of(path, values[axis.name]), axis) for axis in problem.grid.axes]
        if not all(a.low <= x < a.high for x, a in zip(point, problem.grid.axes, strict=True)):
            return HARMLESS if frame.outside == "safe" else BAD
        return np.stack([x.bounds for x in point], axis=1)

    def _holds(self, values: dict[str, Any], condition: Any) -> bool:
        if self._safe is None:
            return bool(condition(values, OPERATIONS))
        state = np.empty(len(self._problem.frame.names), object)
        state[:] = [values[name] for name in self._problem.frame.names]
        return bool(self._safe(state))

    def _omitted(self, path: Path, name: str) -> Interval:
        if self._pinned:
            return Interval.of(path, self._problem.omitted[name])
        variable = self._problem.frame.variables[self._problem.frame.names.index(name)]
        ends = [0.0, len(variable.labels) - 1] if variable.labels else [math.nan] * 2
        return Interval(path, np.repeat(np.array(ends)[:, None], path.size, 1), variable.discrete)

    def _disturbance(self, path: Path, index: int, bounds: Floats) -> Interval:
        variable = self.noise[index]
        if not isinstance(variable, Choice):
            return Interval(path, bounds)
        values = np.array(variable.values)
        return Interval(path, values[bounds.astype(np.intp)], bool((values % 1 == 0).all()))


def _on_axis(x: Interval, axis: Axis) -> Interval:
    """A coordinate as the shield will read it. One that cannot be pinned down is given up."""
    low, high = x.bounds
    known = low <= high
    if axis.integer and not x.whole:
        known &= (low == high) & (low % 1 == 0)
    if not x.path.decide(known, ~known):
        raise Unbounded
    # A copy, since two axes may hold the same interval, and only one of them be whole.
    x = Interval(x.path, x.bounds, x.whole or axis.integer)
    if not axis.periodic or axis.low <= x < axis.high:
        return x
    period = axis.high - axis.low
    wrapped = x - period * SUPPORTED["floor"]((x - axis.low) / period).__index__()
    return wrapped if axis.low <= wrapped < axis.high else Interval.of(x.path, axis.low)
