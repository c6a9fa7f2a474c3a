"""Why a real step differs from the model's: the wrapper or the attribute that is to blame."""

import contextlib
import copy
import pickle
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.environment import Environment
from shieldgym.adapters.layers import active_wrappers, layers
from shieldgym.adapters.state import state_names
from shieldgym.checks.real_runs import Player
from shieldgym.checks.step_log import StepLog
from shieldgym.wrappers.step_recorder import recording

_MOST_ATTRIBUTES = 12
_USUAL = {
    "table": "`step` does something that the table P does not list. Complete P, or pass "
    "simulate= with a function that does what `step` does.",
    "compiled": "`step` does not do what `dynamics` does. Put all of the step in `dynamics`.",
    "hook": "The hook does not do what `step` does. Make both call one function.",
    "function": "`simulate` does not do what `step` does. Make both call one function.",
}
_HIDDEN = "`step` reads something that the state does not hold. Add it to state= and to the grid."


def cause_of(environment: Environment, runs: StepLog, row: int, seed: int) -> str:
    """The likely cause and its remedy, found by playing the episode again up to the step."""
    number = int(runs.run[row])
    *earlier, action = runs.actions[runs.run.searchsorted(number) : row + 1].tolist()
    for find in (_wrapper, _attribute):
        with contextlib.suppress(Exception):  # The finding stands without its cause.
            player = Player(environment, seed)
            with player.private():
                if words := find(environment, player, number, earlier, action):
                    return words
    usual = _USUAL.get(environment.stepped.way, _HIDDEN)
    if names := [type(layer).__name__ for layer in active_wrappers(environment.real)]:
        return f"A wrapper ({', '.join(names)}) may change the step. Otherwise: {usual}"
    return usual


def wrapper_hiding_end(environment: Environment, runs: StepLog, row: int, seed: int) -> str:
    """The wrapper that kept a step's ``terminated`` from the agent, as the start of a sentence."""
    number = int(runs.run[row])
    *earlier, action = runs.actions[runs.run.searchsorted(number) : row + 1].tolist()
    with contextlib.suppress(Exception):  # The finding stands without the name.
        player = Player(environment, seed)
        with player.private():
            player.replay(number, earlier)
            stack = list(layers(player.env))
            recorders = [player.recorder(layer) for layer in stack]
            with recording(recorders):
                player.step(action)
        ends = [any(move.terminated for move in own.moves) for own in recorders]
        for layer, outer, inner in zip(stack, ends, ends[1:], strict=False):
            if inner and not outer:
                return f"The wrapper {type(layer).__name__}"
    return "A wrapper"


def _wrapper(_: Environment, player: Player, number: int, earlier: list[int], action: int) -> str:
    player.replay(number, earlier)
    stack = list(layers(player.env))
    recorders = [player.recorder(layer) for layer in stack]
    with recording(recorders):
        player.step(action)
    for layer, outer, inner in zip(stack, recorders, recorders[1:], strict=False):
        name, calls = f"The wrapper {type(layer).__name__}", len(inner.moves)
        if layer is player.host:
            break  # Its own hook models it, and all that is inside it.
        if calls != 1 or not np.array_equal(outer.moves[0].action, inner.moves[0].action):
            verb = "changes" if calls == 1 else "repeats" if calls else "skips"
            return (
                f"{name} {verb} actions. Synthesise without it and put it outside the shield, or "
                "give it a simulate_from(state, action) that does the same."
            )
        ours, theirs = ([(m.before, m.after) for m in own.moves] for own in (outer, inner))
        if not np.array_equal(ours, theirs):
            return (
                f"{name} changes the state. Give it a simulate_from(state, action) that does too."
            )
    return ""


def _attribute(
    environment: Environment, player: Player, number: int, earlier: list[int], action: int
) -> str:
    """Give one attribute at a time the value that the model has, and see whether the step moves."""
    core = player.core
    model = Player(environment, 0).core
    with generators.seeded(generators.find_generators(model), [0]):
        model.reset(seed=0)
    modelled, at_start = _data(model), (player.reset(number), _data(core))[1]
    player.replay(number, earlier)
    held = {name.partition(".")[0] for name in state_names(core, environment.options.state)}
    now = _data(core)
    names = [
        name for name in now if name not in held and modelled.get(name, now[name]) != now[name]
    ]
    real = player.step(action)[:2], player.state()
    for name in names[:_MOST_ATTRIBUTES]:
        before = player.replay(number, earlier)
        kept = vars(core)[name]
        vars(core)[name] = copy.deepcopy(vars(model)[name])
        try:
            matters = player.state() == before and (player.step(action)[:2], player.state()) != real
        except Exception:
            matters = False
        vars(core)[name] = kept
        if matters and at_start.get(name) != modelled[name]:
            return (
                f"`reset` sets `{name}` anew, and the model holds just one of its values. Keep it "
                "fixed, add it to state= and to the grid, or draw it in a hook at every step."
            )
        if matters:
            return (
                f"`{name}` changes during an episode and `step` reads it, but the state does not "
                "hold it. Add it to state= and to the grid."
            )
    return ""


def _data(core: Any) -> dict[str, bytes]:
    found = {}
    for name, value in vars(core).items():
        if not callable(value) and "np_random" not in name and name not in ("P", "spec"):
            with contextlib.suppress(Exception):
                found[name] = pickle.dumps(value)
    return found
