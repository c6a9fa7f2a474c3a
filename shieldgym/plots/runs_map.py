"""Runs under a shield that has no map of its own, with the steps where it stepped in."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from shieldgym.errors import ShieldGymError
from shieldgym.models import palette
from shieldgym.plots.figures import literal
from shieldgym.plots.timeline import RUN_COLOURS, mark_replaced, pick_rows
from shieldgym.rollouts.traces import Trace
from shieldgym.shields.base import Shield


def pick_axes(shield: Shield, runs: Sequence[Trace], axes: str | Sequence[str] | None) -> list[str]:
    """One variable, to draw over time, or two. By default, the one that the shield minds most."""
    if not runs:
        raise ShieldGymError(
            f"A {type(shield).__name__} has no map, so its picture shows runs. Give "
            "runs=simulate(env, shield=shield), or --env."
        )
    if axes:
        names = pick_rows(shield.spec.variables, axes)
        if len(names) > 2 or not set(names) <= set(shield.variables):
            raise ShieldGymError(
                f"Name one or two of the state's variables, not {', '.join(names)}."
            )
        return names
    states = np.concatenate([run.states[:-1] for run in runs])
    replaced = np.concatenate([run.replaced for run in runs])
    # It is the one that lies furthest from its usual values where the shield steps in.
    scores = np.square((states - states.mean(axis=0)) / (states.std(axis=0) + 1e-12))
    return [shield.variables[int(scores[replaced].sum(axis=0).argmax())]]


def draw_runs(ax: Axes, runs: Sequence[Trace], names: Sequence[str]) -> None:
    """Draw one variable over time, or the second against the first."""
    lines = [
        (run[names[0]] if names[1:] else run.times, run[names[-1]], run.replaced) for run in runs
    ]
    for (across, up, _), colour in zip(lines, itertools.cycle(RUN_COLOURS)):
        ax.plot(across, up, colour, lw=1)
    mark_replaced(ax, lines)
    if ends := [(x[-1], y[-1]) for (x, y, _), run in zip(lines, runs, strict=True) if run.unsafe]:
        ax.plot(*zip(*ends, strict=True), "X", color=palette.VERMILION, ms=8, label="unsafe")
    ax.set(xlabel=literal(names[0]) if names[1:] else "time", ylabel=literal(names[-1]))
    ax.grid(color=palette.LIGHT, lw=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, ncols=2)
