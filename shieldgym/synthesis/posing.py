"""From a user's arguments, and the model's preset, to a `Problem`."""

from dataclasses import replace
from typing import Any

import numpy as np

from shieldgym.errors import ShieldGymError, quoted, require_choice, unknown
from shieldgym.language.expression import Expression
from shieldgym.language.grid_text import parse_grid
from shieldgym.language.tokens import Tokens
from shieldgym.models.access import constants_of, named
from shieldgym.models.choosing import ModelOptions, choose_simulator
from shieldgym.models.making import Env
from shieldgym.models.preset import Preset
from shieldgym.models.safety import SafeOption, Safety
from shieldgym.models.simulator import Simulator
from shieldgym.shields.frame import Frame
from shieldgym.space.transform import Mappings, Transform
from shieldgym.synthesis.problem import Problem
from shieldgym.synthesis.sampling import lattice, sample_cells

TransformOption = Transform | str | tuple[Any, Any] | None


def find_preset(core: Any, name: str | None, transform: TransformOption = None) -> Preset:
    """The named preset; else the one that goes with a named transform; else the default."""
    presets = named(core, "presets", Preset)
    if name is not None:
        return presets[require_choice("preset", name, presets)]
    fitting = [
        p for p in presets.values() if isinstance(transform, str) and p.transform == transform
    ]
    return fitting[0] if fitting else presets.get("default", Preset())


def find_model(
    env: Env, options: ModelOptions, safe: SafeOption, recorded: Expression | None = None
) -> tuple[Simulator, Safety]:
    """The environment's simulator, and its safety property unless ``safe`` gives another."""
    simulator = choose_simulator(env, options)
    safety = Safety.of_model(env.unwrapped, safe, simulator.variables, recorded)
    if safety.reads_step and simulator.way == "compiled":
        simulator = choose_simulator(env, options, with_reward=True)
    return simulator, safety


def pose(
    core: Any,
    simulator: Simulator,
    safety: Safety,
    grid: str | None,
    transform: TransformOption,
    preset: Preset,
) -> Problem:
    """The problem, with the outside unsafe for now."""
    variables = simulator.variables
    text = preset.grid if grid is None else grid
    if text is None and all(v.discrete and v.low is not None for v in variables):
        text = ", ".join(variable.name for variable in variables)
    if text is None:
        raise ShieldGymError(
            f"{type(core).__name__} has no preset, so it needs a grid, such as "
            f"grid='{variables[0].name}[-1,1]:100' (--grid)."
        )
    mappings = find_mappings(core, simulator, transform, text)
    parsed = parse_grid(text, variables + (mappings.outputs if mappings else ()))
    frame = Frame(variables, parsed, simulator.actions, "unsafe", mappings, safety.expression)
    if mappings is not None:
        _check_sides(frame, mappings)
    problem = Problem(simulator, frame, safety, start_values(simulator, frame))
    if mappings is not None:
        _check_round_trip(problem)
    return problem


def start_values(simulator: Simulator, frame: Frame) -> dict[str, float]:
    """The omitted variables' values in the start state (section 3.4 of the paper)."""
    if frame.omitted and not len(simulator.starts):
        raise ShieldGymError(
            f"The grid omits {', '.join(frame.omitted)}, which would take the start state's "
            "value, but the environment has no `state`. Add it to the grid, or pass state=."
        )
    return {name: float(simulator.starts[0, frame.names.index(name)]) for name in frame.omitted}


def with_rule(problem: Problem, rule: str) -> Problem:
    """The problem under the out-of-bounds rule ``error``, ``safe`` or ``unsafe``."""
    frame = replace(problem.frame, outside="safe" if rule == "safe" else "unsafe")
    return replace(problem, frame=frame, must_stay_inside=rule == "error")


def find_mappings(
    core: Any, simulator: Simulator, given: TransformOption, grid: str
) -> Mappings | None:
    """The given transform; or else the model's own, if the grid names one of its outputs."""
    own = named(core, "transforms", Transform)
    constants = constants_of(core)
    if given is None:
        tokens, words = Tokens(grid, "grid"), set()
        while tokens.peek().kind != "end":
            words.add(tokens.take().text.rpartition(".")[2])
        bound = (transform.bind(simulator.variables, constants) for transform in own.values())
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
    return given.bind(simulator.variables, constants)


def _check_sides(frame: Frame, mappings: Mappings) -> None:
    axes = set(frame.grid.names)
    if both := axes & mappings.inverse.keys():
        raise ShieldGymError(
            f"{min(both)} is on the grid, but the inverse transform sets it. Put the transform's "
            f"own variables ({', '.join(mappings.forward)}) on the grid in its place."
        )
    needed = frozenset().union(*(formula.names for formula in mappings.inverse.values()))
    if missing := (needed & mappings.forward.keys()) - axes:
        raise ShieldGymError(f"The inverse transform reads {min(missing)}. Add it to the grid.")


def _check_round_trip(problem: Problem) -> None:
    """Refuse an inverse that is not one: every transition would start from a wrong cell."""
    n_cells = problem.grid.n_cells
    if n_cells >= 2**31:  # The budget refuses it next.
        return
    cells = np.unique(np.random.default_rng(0).integers(n_cells, size=1024))
    samples = sample_cells(problem, cells, np.full_like(lattice(problem, 1), 0.4))
    wrong = np.flatnonzero(problem.cells_of(samples.states) != samples.cells)
    if wrong.size:
        raise ShieldGymError(
            "The inverse transform does not undo the forward one: the state "
            f"({problem.describe(samples.states[:, wrong[0]])}) does not map back to the cell "
            "that it came from. Check both formulas and the grid's bounds."
        )
    starts = problem.simulator.starts.T
    back = problem.states_at(problem.coordinates(starts.copy()))[0]
    if (lost := np.flatnonzero(~np.isclose(back, starts, atol=1e-6).all(axis=0))).size:
        start, other = (problem.describe(states[:, lost[0]]) for states in (starts, back))
        raise ShieldGymError(
            f"The transform loses information: the start state ({start}) comes back as ({other}). "
            "Add a variable that tells them apart."
        )
