"""The trace of the code around MuJoCo's step, and the addresses by which the kernel steps it."""

import ctypes
import functools
import operator
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from shieldgym.adapters.around_mujoco import AroundMujoco, survey
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.state import state_reader
from shieldgym.arrays import Ints
from shieldgym.predictive.compiled import layout as at
from shieldgym.predictive.judged_step import judged_step
from shieldgym.predictive.simulation import Simulation
from shieldgym.spec.expression import Expression
from shieldgym.spec.variables import Variable
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.program import Leaf, NotTraceable, Program, parts

_FORCES = {"cacc", "cfrc_int", "cfrc_ext"}
"""Gymnasium has the engine compute these after each step."""
_EXAMPLES = 8


@functools.cache
def _address(function: str) -> int:
    """In the library that MuJoCo's own bindings have loaded."""
    folder = Path(mujoco.__file__).parent
    for path in sorted([*folder.glob("libmujoco.*"), *folder.glob("mujoco.dll")]):
        return ctypes.cast(getattr(ctypes.CDLL(str(path)), function), ctypes.c_void_p).value or 0
    raise NotTraceable("MuJoCo's library was not found beside its bindings")


class MujocoStep:
    """The constructor raises `NotTraceable` unless the step only sets ``ctrl``, and then steps."""

    def __init__(self, core: Any, simulation: Simulation, rule: Expression, dtype: Any) -> None:
        rng, controls = np.random.default_rng(0), simulation.controls
        self._found = found = survey(core, [controls.sample(rng) for _ in range(_EXAMPLES)])
        around, own = AroundMujoco(core, found, dtype), simulation.spec.variables
        size = len(state_reader(around, around.paths)(around))
        variables = *own, *(Variable(f"engine_{i}_") for i in range(len(own), size))
        options = ModelOptions(variables, state=around.paths, joined=True, searched=True)
        self.step = judged_step(around, options, rule, simulation)
        self._n_fields, self._n_ctrl = len(found.samples[0][0]), core.model.nu
        self.command_place = 2 * self._n_fields + self._n_ctrl
        self.ctrl_code = points.machine_code(self._ctrl(self.step.simulator.program()), True)
        self._read = operator.attrgetter("nbuffer", "nu", *found.model_reads)
        self._model_values = self._values_of(core.model)
        self._engine = _address("mj_step")
        self._forces = _address("mj_rnePostConstraint") if _FORCES & {*found.fields} else 0
        self._copy = _address("mj_copyData")

    def _ctrl(self, program: Program) -> Program:
        """The part that gives ``ctrl``, once it is seen that the step writes nothing else."""
        fields, graph = self._n_fields, program.graph
        coming = range(fields + self._n_ctrl, self.command_place)
        swapped = tuple(map(graph.input, [*coming, *range(fields)]))
        for leaf in (x for x in parts(program.trees[0]) if isinstance(x, Leaf) and x.tag >= 0):
            written = tuple(leaf.outputs[i] for i in [*range(fields), *coming])
            frames = graph.constant(leaf.outputs[program.n_inputs - 1])
            if written != swapped or frames != self._found.frames:
                raise NotTraceable("it writes to MuJoCo's data, or does not step it exactly once")
        ctrl = program.keeping(range(fields, fields + self._n_ctrl))
        if ctrl.inputs_read().intersection(coming):
            raise NotTraceable("it sets MuJoCo's controls again after the step")
        return ctrl

    def _values_of(self, model: Any) -> list[Any]:
        return [x.tobytes() if type(x) is np.ndarray else x for x in self._read(model)]

    def fits(self, core: Any) -> bool:
        """Whether the values that the Python code reads from the model are those of the trace."""
        return self._values_of(core.model) == self._model_values

    def bind(self, machine: Ints, model: Any, data: Any, source: Any) -> Ints:
        """Make the kernel step ``data`` from ``source``. Keep the result for as long as it does."""
        arrays = [getattr(data, name) for name in (*self._found.fields, "ctrl")]
        places = np.concatenate([x.ctypes.data + 8 * np.arange(x.size) for x in arrays])
        machine[[at.ENGINE_CODE, at.FORCES_CODE]] = self._engine, self._forces
        machine[[at.MODEL, at.DATA]] = model._address, data._address
        machine[[at.FRAMES, at.PLACES]] = self._found.frames, places.ctypes.data
        machine[[at.N_FIELDS, at.N_CTRL]] = self._n_fields, self._n_ctrl
        machine[[at.COPY_CODE, at.SOURCE]] = self._copy, source._address
        return places
