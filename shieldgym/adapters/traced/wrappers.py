"""Makes sure that the user's wrappers leave the traced step as it is."""

from collections.abc import Sequence

from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.inspection.effects import may_change_step
from shieldgym.adapters.layers import STEP_METHODS, Env, active_wrappers, layers, only_reports
from shieldgym.adapters.private_copy import wrapped_copy
from shieldgym.adapters.state import StateSetter, StateSource, state_names
from shieldgym.adapters.traced.simulator import TracedSimulator, trace_simulator
from shieldgym.adapters.variables import draw_starts
from shieldgym.errors import ShieldGymError
from shieldgym.tracing.programs.program import Graph, Leaf, NotTraceable, Tree
from shieldgym.tracing.slots import HIDDEN_STATE
from shieldgym.tracing.source_lines import definition


def require_same_step(env: Env, model: TracedSimulator, state: StateSource, host: Env) -> None:
    """Raise `NotTraceable` unless the step through the wrappers is provably the model's.

    A hook stands for the layer ``host`` and all within it. It is enough that the wrappers around
    that change nothing.
    """
    covered = {id(layer) for layer in layers(host)}
    if not (active := [layer for layer in active_wrappers(env) if id(layer) not in covered]):
        return
    names = " or ".join(dict.fromkeys(type(layer).__name__ for layer in active))
    try:
        wrapped = _traced(env, model, state)
        if _same(wrapped, model) or (
            model.stepped.way != "step" and _same(wrapped, _traced(host, model, state))
        ):
            model.reads = [*model.reads, *wrapped.reads]
            return
    except (NotTraceable, ShieldGymError) as error:
        if all(_cannot_reach_the_state(layer, model) for layer in active):
            return
        reason = str(error).replace(f"{HIDDEN_STATE}:", "reads").rstrip(".")
        raise NotTraceable(f"the wrapper {names} may change the step: {reason}") from None
    own = (vars(type(active[0])).get(name) for name in (*STEP_METHODS, "reset"))
    where = definition(next(filter(None, own), active[0].step))
    raise NotTraceable(f"the wrapper {names} changes the step ({where})")


def _cannot_reach_the_state(wrapper: Env, model: TracedSimulator) -> bool:
    """Whether its source shows that an observation or reward wrapper leaves the core alone."""
    shares = any(reads.shares_observation for reads in model.reads)
    return only_reports(wrapper) and not may_change_step(wrapper, shares)


def _traced(env: Env, model: TracedSimulator, state: StateSource) -> TracedSimulator:
    twin = wrapped_copy(env)
    draw_starts(twin, state, 1)
    if not (names := state_names(twin.unwrapped, state)):
        raise NotTraceable("the state cannot be set")
    if twin.action_space != twin.unwrapped.action_space:
        actions = model.actions.for_env(twin.unwrapped.action_space)
        if not all(map(twin.action_space.contains, actions)):
            raise NotTraceable("it takes other actions")
    setter = StateSetter(twin.unwrapped, names, twin)
    about = model.variables, model.actions, model.starts
    return trace_simulator(HookSimulator(twin, setter, False, *about, "step"), ())


def _same(wrapped: TracedSimulator, other: TracedSimulator) -> bool:
    """Whether they have the same successors, and end the same episodes."""
    graph, size = Graph(), len(wrapped.variables)
    inputs = [graph.input(i) for i in range(size)]
    kept = [*range(size), *[size + 1] * other.reports_end]

    def leaf(outputs: Sequence[int]) -> Leaf:
        return Leaf(tuple(outputs[i] for i in kept))

    def trees(simulator: TracedSimulator) -> list[Tree]:
        program = simulator.program()
        return [program.call(a, graph, inputs, leaf) for a in range(len(program.trees))]

    return wrapped.noise == other.noise and trees(wrapped) == trees(other)
