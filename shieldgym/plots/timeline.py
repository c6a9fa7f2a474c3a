"""Runs over time: the pictures of the paper's queries 2, 8 and 10."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.models import palette
from shieldgym.plots.figures import literal, save_figure, tick_whole_numbers
from shieldgym.rollouts.traces import Trace
from shieldgym.runtime.files import PathLike
from shieldgym.spec.actions import Actions
from shieldgym.spec.variables import Variable

MAX_DEFAULT_VARIABLES = 8
RUN_COLOURS = (palette.BLUE, palette.ORANGE, palette.GREEN, palette.PINK, palette.SKY)


def plot_traces(
    traces: Sequence[Trace] | Mapping[str, Sequence[Trace]],
    out: PathLike | None = None,
    show: str | Sequence[str] | None = None,
    replaced: bool = False,
) -> Figure:
    """Plot runs over time, a row per quantity, and save the figure if ``out`` is given.

    A mapping from titles to runs gives a column each. ``show`` picks the rows among the
    variables, ``action`` and ``cost``, as in ``"p, v"``. With ``replaced``, a dot marks each state
    in which the shield stepped in.
    """
    columns = dict(traces) if isinstance(traces, Mapping) else {"": traces}
    if not columns or not all(columns.values()):
        raise ShieldGymError("There are no runs to plot. Give what `simulate` returns.")
    variables = next(iter(columns.values()))[0].variables
    rows = pick_rows(variables, show)
    if not show and next(iter(columns.values()))[0].action_names == Actions.open().names:
        rows.remove("action")  # A trace has no numbers for the points of a Box.
    size = (4.5 + 3.5 * len(columns), 0.9 + 1.45 * len(rows))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(rows), len(columns), sharex="col", sharey="row", squeeze=False)
    for column, (title, runs) in zip(panels.T, columns.items(), strict=True):
        for panel, name in zip(column, rows, strict=True):
            _draw_row(panel, runs, name)
            if replaced and any(variable.name == name for variable in variables):
                mark_replaced(panel, [(run.times, run[name], run.replaced) for run in runs])
        counted = all(np.array_equal(run.times, np.arange(len(run.times))) for run in runs)
        column[0].set_title(literal(title), fontsize="medium")
        column[-1].set_xlabel("step" if counted else "time")
        if counted:
            tick_whole_numbers(column[-1].xaxis)
    for panel, name in zip(panels[:, 0], rows, strict=True):
        summed = name == "cost" and all(variable.name != name for variable in variables)
        panel.set_ylabel("cost so far" if summed else literal(name, 20))
    marks = {m.get_label(): m for axes in panels.flat for m in axes.get_legend_handles_labels()[0]}
    if marks:
        figure.legend(handles=[*marks.values()], loc="outside upper right", frameon=False, ncols=2)
    figure.align_ylabels()
    if out is not None:
        save_figure(figure, out)
    return figure


def mark_replaced(panel: Axes, runs: Sequence[tuple[Floats, Floats, Bools]]) -> None:
    """Put a dot on each state of some runs, given as x and y, whose action was replaced."""
    across, up = (np.concatenate([run[i][:-1][run[2]] for run in runs]) for i in (0, 1))
    if len(across):
        panel.plot(across, up, ".", color=palette.DARK, ms=2.5, label="the shield stepped in")


def pick_rows(variables: Sequence[Variable], show: str | Sequence[str] | None) -> list[str]:
    """The checked names in ``show``. The default leaves out locations, which seldom change."""
    if not show:
        shown = [v.name for v in variables if v.kind != "location"] or [v.name for v in variables]
        return list(dict.fromkeys([*shown[:MAX_DEFAULT_VARIABLES], "action", "cost"]))
    known = [*(variable.name for variable in variables), "action", "cost"]
    names = re.findall(r"[^\s,{}]+", show) or [show] if isinstance(show, str) else show
    return [require_choice("quantity to show", name, known) for name in names]


def _draw_row(panel: Axes, runs: Sequence[Trace], name: str) -> None:
    variable = next((v for v in runs[0].variables if v.name == name), None)
    opacity = 1.0 if len(runs) <= len(RUN_COLOURS) else 0.5
    for run, colour in zip(runs, itertools.cycle(RUN_COLOURS)):
        if variable is not None:
            drawn = "steps-post" if variable.discrete else "default"
            panel.plot(run.times, run[name], colour, lw=1, alpha=opacity, drawstyle=drawn)
        elif name == "cost":
            totals = np.append(0.0, np.cumsum(run.costs))
            panel.plot(run.times, totals, colour, lw=1, alpha=opacity)
        else:
            # These are marks, since a line between 1,200 decisions would fill the panel.
            panel.plot(run.times[:-1], run.actions, "|", color=colour, mew=0.8, alpha=opacity)
    if variable is not None:
        if ends := [(run.times[-1], run[name][-1]) for run in runs if run.unsafe]:
            times, values = zip(*ends, strict=True)
            panel.plot(times, values, "X", color=palette.VERMILION, ms=8, label="unsafe")
        if variable.discrete:
            tick_whole_numbers(panel.yaxis, variable.labels)
    elif name == "action":
        tick_whole_numbers(panel.yaxis, runs[0].action_names)
        panel.set_ylim(-0.5, len(runs[0].action_names) - 0.5)
    panel.grid(color=palette.LIGHT, lw=0.6)
    panel.spines[["top", "right"]].set_visible(False)
