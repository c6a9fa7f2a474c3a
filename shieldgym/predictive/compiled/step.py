"""An environment's step and its rule as machine code, and the constants that it was traced with."""

import collections
import sys
from typing import Any

from shieldgym.adapters.constants.comparison import Watch
from shieldgym.adapters.engine_state import ENGINE
from shieldgym.adapters.layers import Env
from shieldgym.predictive.judged_step import plain_step, state_paths, traceable_rule
from shieldgym.predictive.simulation import Simulation
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.program import NotTraceable

_STAND_INS = ("model", "data", "_step_mujoco_simulation", "state_vector")
"""In the trace of the code around MuJoCo, these attributes are not the environment's own."""
_latest: collections.deque[tuple[Any, "CompiledStep"]] = collections.deque(maxlen=8)


class CompiledStep:
    """For actions of one ``dtype``. It never changes, so runs can share it.

    The constructor raises `NotTraceable` if the step has no such code.
    """

    def __init__(self, env: Env, simulation: Simulation, dtype: Any) -> None:
        rule, self.engine = traceable_rule(simulation), None
        if ENGINE not in (paths := state_paths(simulation.source)):
            step = plain_step(env, simulation, dtype, joined=True)
        elif len(paths) == 1 and "gymnasium.envs.mujoco.mujoco_env" in sys.modules:
            from shieldgym.predictive.compiled.mujoco_step import MujocoStep

            self.engine = MujocoStep(env.unwrapped, simulation, rule, dtype)
            step = self.engine.step
        else:
            raise NotTraceable("of the physics engines, only MuJoCo is stepped by compiled code")
        if step.simulator.noise or step.simulator.may_draw_unseen:
            raise NotTraceable("its step is random")
        if step.simulator.has_memory:
            raise NotTraceable("its step reads more than the state, such as a clock of its own")
        program = step.with_verdict()
        self.n_inputs, self.code = program.n_inputs, points.machine_code(program, strict=True)
        self.records = [record for reads in step.simulator.reads for record in reads.records]
        if self.engine or not simulation.controls.listed:  # It was traced within an adapter.
            inner = (r for r in self.records if r["path"][0] == "inner" and len(r["path"]) > 1)
            self.records = [
                record | {"path": record["path"][1:]}
                for record in inner
                if not (self.engine and record["path"][1] in _STAND_INS)
            ]


class Fit:
    """Tells whether one unwrapped environment has the constants that a step was traced with."""

    def __init__(self, step: CompiledStep, core: Any) -> None:
        self._engine, self._core = step.engine, core
        self._watch, self._differs = Watch(step.records, core, {}), True

    def holds(self, thoroughly: bool = False) -> bool:
        """``thoroughly`` also compares code and large tables, which is for between episodes."""
        watch, engine = self._watch, self._engine
        self._differs = bool(watch.compare() if self._differs else watch.changes(thoroughly))
        return not self._differs and (engine is None or engine.fits(self._core))


def compiled_step(env: Env, simulation: Simulation, dtype: Any) -> CompiledStep:
    """One of the latest if it fits, since a trace takes about a second and runs come in numbers."""
    spec, core = simulation.spec, env.unwrapped
    paths = list(state_paths(simulation.source)) if traceable_rule(simulation) else None
    key = type(core), env.action_space, str(spec.safe), spec.names, spec.actions, paths, dtype
    for known, step in list(_latest):
        if known == key and Fit(step, core).holds():
            return step
    _latest.append((key, step := CompiledStep(env, simulation, dtype)))
    return step
