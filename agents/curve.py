"""The learning curve of a run, as CSV and as a picture."""

from dataclasses import astuple, fields
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from shieldgym.agents.config import Config
from shieldgym.agents.folder import Checkpoint, Record
from shieldgym.models import palette
from shieldgym.plots.figures import literal, save_figure, tick_whole_numbers
from shieldgym.runtime.files import write_text


def write_csv(folder: Path, record: Record) -> None:
    rows = [[field.name for field in fields(Checkpoint)], *map(astuple, record.checkpoints)]
    write_text(folder / "curve.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))


def write_picture(folder: Path, config: Config, record: Record, judged: bool) -> None:
    """The validation cost and, if safety is ``judged``, the unsafe training episodes."""
    rows, best = record.checkpoints, record.checkpoints[record.best]
    steps = [row.step for row in rows]
    costs, margins = np.array([(row.cost, row.cost_margin) for row in rows]).T
    figure = Figure(figsize=(7, 3.2 + judged), layout="constrained")
    heights = [3, 1][: 1 + judged]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    top = panels[0]
    top.fill_between(steps, costs - margins, costs + margins, color=palette.SKY, alpha=0.4, lw=0)
    top.plot(steps, costs, ".-", color=palette.BLUE, label="checkpoints, with 99% intervals")
    top.plot(best.step, best.cost, "*", color=palette.ORANGE, ms=13, label=f"kept: {best.cost:.4g}")
    # An untrained agent can cost many times more, which would flatten all that follows.
    reach = 3 * (np.quantile(costs + margins, 0.75) - (costs - margins).min())
    floor, ceiling = (costs - margins).min() - 0.05 * reach, (costs - margins).min() + reach
    if reach > 0 and costs.max() > ceiling > best.cost:
        top.set_ylim(floor, ceiling)
    shield = "with no shield" if config.shield is None else "under the shield"
    name = literal(config.env or config.model["name"], 40)
    top.set_title(f"{config.algo.upper()} on {name} {shield}, seed {config.seed}", size="medium")
    top.set_ylabel("validation cost")
    top.legend(fontsize="small")
    if judged:
        unsafe = [row.unsafe_episodes for row in rows]
        panels[1].plot(steps, unsafe, color=palette.VERMILION if any(unsafe) else palette.GREEN)
        panels[1].set_ylabel("unsafe training\nepisodes")
        panels[1].set_ylim(-0.1 * max(*unsafe, 1), 1.1 * max(*unsafe, 1))
        tick_whole_numbers(panels[1].yaxis)
    panels[-1].set_xlabel("environment steps")
    panels[-1].xaxis.set_major_formatter(EngFormatter(sep=""))
    for panel in panels:
        panel.grid(color=palette.LIGHT, lw=0.6)
        panel.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    save_figure(figure, folder / "curve.png")
