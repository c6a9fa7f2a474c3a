"""Draws an explanation on the shield's map, with a panel for each forbidden action."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from shieldgym.arrays import Floats
from shieldgym.checks.explain import Explanation, Refusal
from shieldgym.models import palette
from shieldgym.plots.figures import literal, save_figure
from shieldgym.plots.shield_map import SIZE, draw_slice
from shieldgym.plots.slices import Slice, cut, project
from shieldgym.runtime.files import PathLike
from shieldgym.shields.partition import PartitionShield

MAX_PANELS = 4
_VERDICTS = {
    "lost": "really lost",
    "likely lost": "likely lost",
    "coarse": "perhaps lost only to the grid's coarseness",
    "risk": "too risky",
    "bounds": "perhaps lost only to the bounds",
}
_HALO = [withStroke(linewidth=2.4, foreground=palette.WHITE)]
_CHAIN: dict[str, Any] = {"color": palette.VERMILION, "lw": 1.1, "marker": "s", "ms": 2.2}
_RUN: dict[str, Any] = {"color": "black", "lw": 0.9, "ls": "--"}
_STATE: dict[str, Any] = {"ls": "", "marker": "o", "ms": 8, "mfc": palette.WHITE, "mec": "black"}


def plot_explanation(
    shield: PartitionShield, explanation: Explanation, out: PathLike, axes: str | None = None
) -> None:
    """Write the picture: the map through the state, each chain, and each failing run."""
    at = dict(zip(shield.variables, explanation.state, strict=True))
    names = axes or [span.name for span in cut(shield).spans]
    view = cut(shield, names, at)
    refusals: list[Refusal | None] = [*explanation.forbidden[:MAX_PANELS]] or [None]
    figure = Figure(figsize=(SIZE[0] + 1, 3.8 * len(refusals)), layout="constrained")
    for row, refusal in enumerate(refusals, 1):
        ax = figure.add_subplot(len(refusals), 1, row)
        draw_slice(ax, shield, view)
        _draw_refusal(ax, shield, view, explanation.state, refusal)
    save_figure(figure, out)


def _draw_refusal(
    ax: Axes, shield: PartitionShield, view: Slice, state: list[float], refusal: Refusal | None
) -> None:
    def trace(states: list[list[float]], label: str, style: dict[str, Any]) -> None:
        points: list[Floats] = [project(shield.spec, np.array(states), s) for s in view.spans]
        if len(points) == 1:  # Actions are the rows here, so a path slopes within its row.
            column = shield.action_names.index(refusal.action) if refusal else 0
            points.append(column + np.linspace(0.3, -0.3, len(states)))
        lines.extend(ax.plot(*points, label=label, path_effects=_HALO, **style))

    lines: list[Any] = []
    title = "Every action is allowed"
    if refusal is not None:
        title = f"{refusal.action} is forbidden: {_VERDICTS[refusal.verdict]}"
        if refusal.run:
            trace(refusal.run, "a real run that fails", _RUN)
        if refusal.chain:
            cells = [link.state for link in refusal.chain]
            trace([*cells, refusal.chain[-1].successor], "the chain of cells", _CHAIN)
            end = {**_STATE, "marker": "X", "ms": 10, "mfc": palette.VERMILION, "clip_on": False}
            trace([refusal.chain[-1].successor], "its end", end)
    trace([state], "the state", _STATE)
    ax.set_title(
        literal(f"{title} ({view.describe()})".removesuffix(" ()"), 100), fontsize="medium"
    )
    if (colours := ax.get_legend()) is not None:
        ax.add_artist(colours).set_clip_on(False)
    ax.legend(handles=lines, loc="lower left", bbox_to_anchor=(1.01, 0.0), frameon=False)
