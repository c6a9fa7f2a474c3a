"""Leaves clocks and narrow parameters out of a state that was found, for a trace to cover them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from shieldgym.adapters.parameters import MOST_PARAMETERS, is_narrow
from shieldgym.adapters.paths import segments
from shieldgym.arrays import Floats

_USUAL_SHARE = 0.75
"""A clock moves by the same stride in at least this share of the steps. In the rest it may wrap."""


def dispensable(runs: Mapping[str, Sequence[Floats]], paths: Sequence[str]) -> list[str]:
    """Those of the paths that hold a clock, where a clock starts, or a narrow parameter.

    ``runs`` has, for all that varies, a ``(steps, size)`` array for each episode.
    """
    clocks = [path for path, own in runs.items() if is_clock(own)]
    steady = {
        path: np.array([run[0] for run in own])
        for path, own in runs.items()
        if path in paths and all((run == run[0]).all() for run in own)
    }
    whole = [path for path, rows in steady.items() if not (rows % 1).any()]
    offsets = [path for path in whole if clocks and steady[path].shape[1] == 1]
    narrow = [path for path, rows in steady.items() if path not in whole and is_narrow(rows)]
    count = sum(np.count_nonzero(np.ptp(steady[path], axis=0)) for path in narrow)
    found = [*clocks, *offsets, *(narrow if count <= MOST_PARAMETERS else ())]
    return [path for path in paths if path in found]


def is_clock(runs: Sequence[Floats]) -> bool:
    """Whether one number moves by the same stride in most steps of some episodes."""
    strides = np.concatenate([np.diff(run, axis=0) for run in runs])
    if strides.shape[1] != 1 or not len(strides) or not (usual := np.median(strides)):
        return False
    return bool(np.isclose(strides, usual).mean() >= _USUAL_SHARE)


def blamed(paths: Sequence[str], reason: str) -> list[str]:
    """The paths through an attribute that the reason for a failed trace names."""
    names = set(re.findall(r"`(\w+)`", reason))
    return [path for path in paths if any(own.key in names for own in segments(path))]
