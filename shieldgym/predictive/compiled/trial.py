"""Gives a simulation a compiled player, once that has stepped exactly as the twin does."""

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.adapters.snapshots.faithfulness import Faithfulness
from shieldgym.predictive.backups import LinearBackup
from shieldgym.predictive.compiled.player import Player
from shieldgym.predictive.exploration import Exploration, pushed
from shieldgym.tracing.programs.program import NotTraceable

_RUNS = 24
_LEAST_EFFORT = 0.25
"""A step that makes more calls than this allows is too slow to trace on the off chance."""


def compile_plays(env: Env, exploration: Exploration, faithfulness: Faithfulness) -> str | None:
    """Returns why plans stay in Python, as a clause, if they do."""
    simulation = exploration.simulation
    if faithfulness.is_random or faithfulness.error:
        return "a copy does not foretell its steps exactly"
    if exploration.effort.share < _LEAST_EFFORT:
        return "its step is too long to trace"
    try:
        player = Player(env, simulation)
    except NotTraceable as reason:
        return str(reason)
    size, rng = simulation.controls.size, np.random.default_rng(0)
    idle = LinearBackup("idle", np.zeros((size, len(simulation.spec.names))), np.zeros(size))
    for start in exploration.starts[:_RUNS]:
        moments, actions, verdict = pushed(simulation, start, rng)
        states = [moment.state for moment in moments[1 : len(actions)]] + [simulation.state]
        play = player.play(start, actions, (idle, idle), None, 0)
        if play is None:
            return "its reset changes values that its step reads"
        if play.verdict is not verdict or not np.array_equal(play.states, states, equal_nan=True):
            return "compiled code does not give the very same numbers as its step"
    simulation.player = player
    return None
