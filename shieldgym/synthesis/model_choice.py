"""Chooses between the trace of a plain environment and its own code."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from shieldgym.adapters.environment import Environment, read_environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.errors import ShieldGymWarning
from shieldgym.grids.checkpoint import OtherJob
from shieldgym.grids.problem import BadStep
from shieldgym.synthesis.grid_choice import solve_on_a_grid
from shieldgym.synthesis.request import Request, picked
from shieldgym.synthesis.solution import Solution
from shieldgym.tracing.hidden import HIDDEN_STATE


def read_model(env: Env, keywords: Mapping[str, Any]) -> Environment:
    """Trace, unless plain samples are asked for. If that costs a proof, one line says why."""
    drawn, insists = keywords["noise"] == "random" or keywords["refine"], _needs_trace(keywords)
    environment = read_environment(env, picked(ModelOptions, keywords, traced=insists or not drawn))
    if (reason := environment.untraced) and keywords["certified"] == "auto" and not insists:
        if HIDDEN_STATE in reason:
            remedy = "Add it to state= and to the grid."
            warnings.warn(f"{_stepped(environment)} {remedy}", ShieldGymWarning, stacklevel=3)
        else:
            print(_stepped(environment), file=sys.stderr)
    return environment


def solve_model(environment: Environment, request: Request) -> tuple[Environment, Solution]:
    """A trace meets extremes of the noise that steps may miss, and has checkpoints of its own.

    Neither may turn a call that works by stepping into an error.
    """
    try:
        return environment, solve_on_a_grid(environment, request)
    except (BadStep, OtherJob) as error:
        swept = request.noise == "systematic" or request.noise_levels is not None
        if environment.stepped is environment.simulator or swept or _needs_trace(vars(request)):
            raise
        if isinstance(error, OtherJob):
            reason = "the checkpoint was begun by stepping"
        elif environment.simulator.noise:
            text = str(error).rstrip(".")
            reason = f"a rare draw goes wrong. {text}"
            request = replace(request, checkpoint=None)
        else:
            raise
        environment = replace(environment, simulator=environment.stepped, untraced=reason)
        try:
            solution = solve_on_a_grid(environment, request)
        except (BadStep, OtherJob):
            raise error from None
    warnings.warn(_stepped(environment), ShieldGymWarning, stacklevel=3)
    return environment, solution


def _needs_trace(keywords: Mapping[str, Any]) -> bool:
    looks_ahead = keywords["lookahead"] not in (None, 1)
    return keywords["certified"] is True or looks_ahead or keywords["risk"] is not None


def _stepped(environment: Environment) -> str:
    name = environment.identity["name"]
    return f"{name} is stepped, and nothing is proven: {environment.untraced}."
