"""All that the later stages of synthesis know of an environment. It is read once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.identity import identify
from shieldgym.adapters.layers import Env, constants_of, named, require_env
from shieldgym.adapters.lean_state import blamed
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.adapters.simulator_choice import (
    ModelOptions,
    choose_simulator,
    find_hook,
    leaving_out,
    may_leave_out,
    with_state,
)
from shieldgym.adapters.state import state_names
from shieldgym.adapters.traced.simulator import TracedSimulator, trace_simulator
from shieldgym.adapters.traced.trace import STANDSTILL
from shieldgym.adapters.traced.wrappers import require_same_step
from shieldgym.errors import ShieldGymError, quoted, require_choice, unknown
from shieldgym.models.preset import Preset
from shieldgym.spec.expression import Expression
from shieldgym.spec.tokens import Tokens
from shieldgym.spec.transform import Mappings, Transform
from shieldgym.tracing.programs.program import NotTraceable

TransformOption = Transform | str | tuple[Any, Any] | None


@dataclass(frozen=True)
class Environment:
    """Make one with `read_environment`."""

    real: Env
    """The environment as the user will run it. Only copies of it are stepped."""
    options: ModelOptions
    simulator: Simulator
    safety: Safety
    identity: Mapping[str, Any]
    """The environment's ``name`` and ``parameters``."""
    presets: Mapping[str, Preset]
    transforms: Mapping[str, Transform]
    constants: Mapping[str, Any]
    untraced: str | None = None
    """Why a plain model could not be traced: a clause with a file and a line."""
    with_all_axes: ModelOptions | None = None
    """If its state lacks a clock or a parameter, the options that would put them back."""

    @property
    def stepped(self) -> Simulator:
        """The simulator that runs the real code."""
        traced = self.simulator
        return traced.stepped if isinstance(traced, TracedSimulator) else traced

    def preset(self, name: str | None, transform: TransformOption = None) -> Preset:
        """The named preset; else the one that goes with a named transform; else the default."""
        if name is not None:
            return self.presets[require_choice("preset", name, self.presets)]
        fitting = [
            preset
            for preset in self.presets.values()
            if isinstance(transform, str) and preset.transform == transform
        ]
        return fitting[0] if fitting else self.presets.get("default", Preset())

    def mappings(self, given: TransformOption, grid: str) -> Mappings | None:
        """The given transform; or else the model's own, if the grid names one of its outputs."""
        variables, own = self.simulator.variables, self.transforms
        if given is None:
            tokens, words = Tokens(grid, "grid"), set()
            while tokens.peek().kind != "end":
                words.add(tokens.take().text.rpartition(".")[2])
            bound = (transform.bind(variables, self.constants) for transform in own.values())
            return next((mappings for mappings in bound if words & mappings.forward.keys()), None)
        if isinstance(given, str):
            if "=" in given:
                raise ShieldGymError(
                    "A transform needs its inverse too: Transform(forward, inverse), or --inverse."
                )
            if given not in own:
                raise unknown("transform", given, own)
            given = own[given]
        elif isinstance(given, tuple | list) and len(given) == 2:
            given = Transform(*given)
        if not isinstance(given, Transform):
            raise ShieldGymError(
                f"A transform is a name or Transform(forward, inverse), not {quoted(given)}."
            )
        return given.bind(variables, self.constants)


def read_environment(
    env: Env, options: ModelOptions, recorded: Expression | None = None
) -> Environment:
    """Adapt an environment. The rule is that of ``options``, else ``recorded``, else its own."""
    env = require_env(env)
    options = with_state(env, options)
    spare = may_leave_out(options) if options.traced and options.complete else []
    if not getattr(env.unwrapped, "presets", None):  # A preset's grid may name any variable.
        while 0 < len(spare) < len(state_names(env.unwrapped, options.state)):
            lean = _read(env, leaving_out(options, spare), recorded)
            if lean.untraced is None:
                return replace(lean, with_all_axes=replace(options, spare=None))
            needed = blamed(spare, lean.untraced) or spare
            spare = [path for path in spare if path not in needed]
    return _read(env, options, recorded)


def _read(env: Env, options: ModelOptions, recorded: Expression | None) -> Environment:
    core = env.unwrapped
    simulator = choose_simulator(env, options)
    safety = Safety.of_model(
        core, options.safe, simulator.variables, simulator.actions.names, recorded
    )
    if safety.reads_step and simulator.way == "compiled":
        simulator = choose_simulator(env, options, with_reward=True)
    if simulator.way == "step":
        simulator.info_names = safety.info_names
    untraced = None
    if options.traced and isinstance(simulator, HookSimulator):
        try:
            names = safety.rule.names if safety.rule else ()
            reads = {*names, *[STANDSTILL] * safety.minds_standstill}
            traced = trace_simulator(simulator, reads, options.joined)
            require_same_step(env, traced, options.state, find_hook(env)[0])
            simulator = traced
        except NotTraceable as reason:
            untraced = str(reason)
    declared = named(core, "presets", Preset), named(core, "transforms", Transform)
    return Environment(
        env, options, simulator, safety, identify(core), *declared, constants_of(core), untraced
    )
