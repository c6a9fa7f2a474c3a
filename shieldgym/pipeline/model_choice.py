"""Reads the environment for a synthesis: by tracing, unless the keywords ask for plain samples."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

from shieldgym.errors import ShieldGymWarning
from shieldgym.pipeline.request import picked
from shieldgym.reading.environment import Environment, read_environment
from shieldgym.reading.layers import Env
from shieldgym.reading.ways_in import ModelOptions
from shieldgym.tracing.hidden import HIDDEN_STATE


def read_model(env: Env, keywords: Mapping[str, Any]) -> Environment:
    """If a proof was hoped for and the code cannot be traced, one line says why."""
    certified, needs_proof = keywords["certified"], keywords["lookahead"] not in (None, 1)
    # A bound on risk takes `repeats` only as the number to use if it comes to samples.
    repeated = keywords["repeats"] is not None and keywords["risk"] is None
    drawn = keywords["noise"] == "random" or repeated or keywords["refine"]
    traced = not drawn or certified is True or needs_proof
    environment = read_environment(env, picked(ModelOptions, keywords, traced=traced))
    if (reason := environment.untraced) and certified == "auto" and not needs_proof:
        line = f"{environment.identity['name']} is stepped, and nothing is proven: {reason}."
        if HIDDEN_STATE in reason:
            remedy = "Add it to state= and to the grid."
            warnings.warn(f"{line} {remedy}", ShieldGymWarning, stacklevel=3)
        else:
            print(line, file=sys.stderr)
    return environment
