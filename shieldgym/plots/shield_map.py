"""A shield as a map coloured by the allowed actions, as in the paper's figures."""

import functools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.models import palette
from shieldgym.plots.colours import Colouring, colouring, colouring_by_action
from shieldgym.plots.figures import check_picture, literal, save_figure, tick_whole_numbers
from shieldgym.plots.memories import Memory
from shieldgym.plots.parts import shown_part
from shieldgym.plots.runs_map import draw_runs, pick_axes
from shieldgym.plots.slices import AxisNames, FixedValues, Slice, cut, project
from shieldgym.plots.spans import Limits, Span
from shieldgym.rollouts.traces import Trace
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_partition, as_shield
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import GridSpec

SIZE = (8.0, 4.6)
_RUN: dict[str, Any] = {"color": "black", "lw": 0.8, "marker": "o", "ms": 1.8}
_DECISIONS: dict[str, Any] = {**_RUN, "ls": "", "ms": 3}
_START: dict[str, Any] = {"ls": "", "marker": "o", "ms": 6, "mfc": palette.WHITE, "mec": "black"}
_UNSAFE: dict[str, Any] = {**_START, "marker": "X", "ms": 9, "mfc": palette.VERMILION}


def plot(
    shield: Shield | PathLike,
    out: PathLike | None = None,
    *,
    axes: AxisNames = None,
    at: FixedValues = None,
    limits: Limits = None,
    memory: Memory = None,
    regions: bool = False,
    runs: Sequence[Trace] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw a shield as a map of its allowed actions, and return the matplotlib axes.

    A `PredictiveShield` has no map. For one it draws the ``runs``, with the steps where the shield
    stepped in: one variable in ``axes`` over time, or two against each other.

    Args:
        shield: A shield, or its path. Of a `ProductShield` it draws the part that has the
            ``axes``, or else the first.
        out: A ``.png``, ``.svg`` or ``.pdf`` file to write.
        axes: What runs across and up, as in ``"v, p"``. The default is the grid's two finest
            axes. Naming a variable that a transform replaces draws the state's coordinates.
            With one axis, the actions run up.
        at: Where to cut the other axes, as in ``"R=73"`` or a dict. The default is the middle,
            or a location's first value; if that is all one colour, a cut that is not.
        limits: The ranges to draw, as in ``"v[-5,5], p[4,8]"``. The default is the grid's bounds.
        memory: For a shield with memory: a monitor's state, by its number or its words, or
            what `Shield.next_memory` returns. The default is the start of an episode.
        regions: Outline a tree's leaves.
        runs: What `simulate` returns, to draw on top, projected onto the two axes.
        ax: Matplotlib axes to draw on. Without these or ``out``, it makes a pyplot figure.
    """
    if out is not None:
        check_picture(out)
    shield, runs = shown_part(as_shield(shield), axes, runs)
    draw: Callable[[Axes], object]
    if isinstance(shield, PartitionShield):
        view = cut(shield, axes, at, limits, memory)
        draw = functools.partial(draw_slice, shield=shield, view=view, regions=regions, runs=runs)
    else:
        if any(option is not None for option in (at, limits, memory, regions or None)):
            as_partition(shield, "use at, limits, memory or regions to plot")
        draw = functools.partial(draw_runs, runs=runs, names=pick_axes(shield, runs, axes))
    if ax is None and out is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax = ax or new_figure().add_subplot()
    draw(ax)
    if out is not None:
        save_figure(ax.figure.figure, out)  # The whole figure, if the axes are in a subfigure.
    return ax


def new_figure() -> Figure:
    """A figure for one map, which pyplot does not know of."""
    return Figure(figsize=SIZE, layout="constrained")


def draw_slice(
    ax: Axes,
    shield: PartitionShield,
    view: Slice,
    regions: bool = False,
    runs: Sequence[Trace] = (),
) -> dict[str, str]:
    """Draw what `cut` chose. Returns the legend, from each text to its colour."""
    labels, leaves = view.labels(), view.leaves() if regions else None
    across, up = (*view.spans, _action_span(shield))[:2]
    if len(view.spans) == 1:
        scheme, labels = colouring_by_action(view.shield, labels[0], view.outside)
    else:
        scheme = colouring(view.shield, np.unique(labels), view.outside)
    extent = (across.low, across.high, up.low, up.high)
    image = np.round(255 * scheme.colours).astype(np.uint8)[labels]
    ax.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    if leaves is not None:
        outlines = _outlines(leaves, across, up)
        ax.add_collection(LineCollection(outlines, colors=palette.GREY, linewidths=0.5))
    marks = _draw_runs(ax, shield.spec, view, runs)
    for axis, span in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_label_text(literal(_caption(shield.spec, span)))
        if span.whole:
            tick_whole_numbers(axis, span.labels)
    ax.set(xlim=extent[:2], ylim=extent[2:])
    remembered = textwrap.wrap(f"Memory: {view.memory}" * bool(view.memory), 70, max_lines=3)
    lines = filter(None, [view.describe(), *remembered])
    ax.set_title("\n".join(map(literal, lines)), fontsize="medium")
    _explain_colours(ax, scheme, marks)
    return dict(scheme.legend)


def _action_span(shield: PartitionShield) -> Span:
    count = shield.n_actions
    return Span("action", -0.5, count - 0.5, count, True, shield.action_names)


def _caption(spec: GridSpec, span: Span) -> str:
    if spec.transform is not None and span.name in spec.transform.forward:
        return f"{span.name} = {spec.transform.forward[span.name]}"
    return span.name + " (periodic)" * (span.circle is not None)


def _explain_colours(ax: Axes, scheme: Colouring, marks: list[Artist]) -> None:
    patches = [
        Patch(facecolor=colour, edgecolor=palette.GREY, lw=0.5, label=literal(text, 40))
        for text, colour in scheme.legend.items()
    ]
    if handles := [*patches, *marks]:
        # The texts are passed separately, or matplotlib would drop one that starts with "_".
        texts = [str(handle.get_label()) for handle in handles]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)}
        ax.legend(handles, texts, title="Allowed", alignment="left", frameon=False, **place)
    if scheme.scale is not None:
        bar = ax.figure.colorbar(scheme.scale, cax=ax.inset_axes((1.05, 0.0, 0.04, 0.45)))
        bar.set_label("number allowed")
        bar.locator = MaxNLocator(5, integer=True, min_n_ticks=1)


def _outlines(leaves: Ints, across: Span, up: Span) -> list[Floats]:
    """Segments between pixels of different leaves. Under a transform they follow curves."""
    upright = _stretches(leaves[:, 1:] != leaves[:, :-1])
    level = _stretches((leaves[1:] != leaves[:-1]).T)[..., ::-1]
    pixel = np.array([across.high - across.low, up.high - up.low]) / leaves.shape[::-1]
    return list(np.concatenate([upright, level]) * pixel + (across.low, up.low))


def _stretches(differs: Bools) -> Floats:
    """Each unbroken run of true values down a column, as a segment along its right edge."""
    changes = np.diff(np.pad(differs.T, ((0, 0), (1, 1))).astype(np.int8))
    ends = np.argwhere(changes).reshape(-1, 2, 2).astype(np.float64)
    ends[..., 0] += 1
    return ends


def _draw_runs(ax: Axes, spec: GridSpec, view: Slice, runs: Sequence[Trace]) -> list[Artist]:
    """Draw the runs, and return their entries for the legend."""
    halo = [withStroke(linewidth=1.8, foreground=palette.WHITE)]
    for run in runs:
        if run.states.shape[1] != len(spec.names):
            raise ShieldGymError(
                f"The runs have {run.states.shape[1]} variables, but the shield reads "
                f"({', '.join(spec.names)}). Simulate the model that it was made for."
            )
        points = np.column_stack([project(spec, run.states, span) for span in view.spans])
        if len(view.spans) == 1:
            points = np.column_stack([points[:-1], run.actions])
            ax.plot(*points.T, **_DECISIONS, path_effects=halo)
        else:
            ax.plot(*_broken_at_wraps(points, view.spans).T, **_RUN, path_effects=halo)
        ax.plot(*points[0], **_START, zorder=3)
        if run.unsafe:
            ax.plot(*points[-1], **_UNSAFE, zorder=3)
    styles = (
        {"a run": _RUN if len(view.spans) > 1 else _DECISIONS, "its start": _START} if runs else {}
    )
    styles |= {"an unsafe end": _UNSAFE} if any(run.unsafe for run in runs) else {}
    return [Line2D([], [], label=text, **style) for text, style in styles.items()]


def _broken_at_wraps(points: Floats, spans: Sequence[Span]) -> Floats:
    """Break the line where it wraps around a periodic axis, or it would cross the picture."""
    halves = [(s.circle.high - s.circle.low) / 2 if s.circle else np.inf for s in spans]
    wraps = (np.abs(np.diff(points, axis=0)) > halves).any(axis=1)
    return np.insert(points, np.flatnonzero(wraps) + 1, np.nan, axis=0)
