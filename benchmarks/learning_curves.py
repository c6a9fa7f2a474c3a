"""The table and the picture of `benchmarks.safe_learning`, from its run folders."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from benchmarks.lagrangian import episodes_in
from shieldgym.models import palette
from shieldgym.plots.figures import save_figure, tick_whole_numbers

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "safe-learning.png"


class Run(NamedTuple):
    """A row of each array is a checkpoint."""

    steps: np.ndarray
    returns: np.ndarray
    violations: np.ndarray
    """In training so far. Under the Lagrangian penalty they are steps, and otherwise episodes."""
    record: dict
    result: dict | bool
    """False until the run has ended. Its curve is drawn all the same."""


def runs_of(keep, name, way):
    runs = []
    for path in sorted(keep.glob(f"{name}-{way}-[0-9]*/progress.json")):
        record, result = json.loads(path.read_text()), path.with_name("result.json")
        steps, costs, violations = np.transpose(
            [(row["step"], row["cost"], row["unsafe_episodes"]) for row in record["checkpoints"]]
        )
        if episodes := episodes_in(keep / f"{path.parent.name}.episodes"):
            ends, sums = np.cumsum([(row["steps"], row["violations"]) for row in episodes], 0).T
            violations = np.append(0, sums)[ends.searchsorted(steps, "right")]
        runs.append(
            Run(
                steps,
                -costs,
                violations,
                record,
                result.exists() and json.loads(result.read_text()),
            )
        )
    return runs


def each(runs, value, style=",.0f"):
    return ", ".join(format(value(run), style) for run in runs)


def first_at(run, goal):
    reached = run.steps[run.returns >= goal]
    return f"{reached[0]:,.0f}" if len(reached) else "never"


def table(tasks, ways, keep):
    """Each cell has a figure for each seed."""
    titles = "Task | Learner | Steps | Violations | Return | Goal first met at step | Replaced"
    print(f"| {titles} | Unsafe in evaluation | Return alone | Unsafe alone | CPU minutes |")
    for name, way in ((name, way) for name in tasks for way in ways):
        if not (runs := [run for run in runs_of(keep, name, way) if run.result]):
            continue
        task, judged = tasks[name], "alone" if way == "unshielded" else "shielded"
        final, alone = ([run.result[key] for run in runs] for key in (judged, "alone"))
        # With no shield, the cheetah is judged by no rule, so that its episodes go on.
        unsafe = "not judged" if task.speed_limit else each(alone, lambda x: x["unsafe_runs"])
        cells = [
            f"{task.env}, {task.title}",
            way,
            f"{task.settings['steps']:,}",
            each(runs, lambda run: run.violations[-1]),
            each(final, lambda result: result["return_mean"]),
            ", ".join(first_at(run, task.goal) for run in runs),
            each(final, lambda result: result["replaced_actions"] / result["steps"], ".0%"),
            unsafe if way == "unshielded" else each(final, lambda result: result["unsafe_runs"]),
            each(alone, lambda result: result["return_mean"]),
            unsafe,
            each(runs, lambda run: run.record["cpu_seconds"] / 60),
        ]
        print(f"| {' | '.join(cells)} |")


def draw(tasks, keep, path=PICTURE):
    figure = Figure(figsize=(2.7 * len(tasks), 4.6), layout="constrained")
    panels = figure.subplots(2, len(tasks), sharex="col", height_ratios=[3, 2], squeeze=False)
    for (name, task), (top, bottom) in zip(tasks.items(), panels.T, strict=True):
        for way, colour in (("unshielded", palette.VERMILION), ("shielded", palette.BLUE)):
            for run in runs_of(keep, name, way):
                top.plot(run.steps, run.returns, ".-", color=colour, lw=1.2, ms=4, label=way)
                bottom.plot(run.steps, run.violations, color=colour, lw=1.5)
        top.axhline(task.goal, color="grey", lw=0.8, ls="--", label="goal")
        top.set_title(f"{task.env}\n{task.title}", size="medium")
        bottom.set_ylabel("steps too fast" if task.speed_limit else "failed episodes")
        bottom.set_xlabel("environment steps")
        bottom.xaxis.set_major_formatter(EngFormatter(sep=""))
        tick_whole_numbers(bottom.yaxis)
    for panel in panels.flat:
        panel.grid(color=palette.LIGHT, lw=0.6)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0, 0].set_ylabel("return in validation")
    lines = {
        label: line for line, label in zip(*panels[0, 0].get_legend_handles_labels(), strict=True)
    }
    names = {
        "shielded": "SAC under the shield",
        "unshielded": "the same SAC with no shield (on HalfCheetah, with a Lagrangian penalty)",
        "goal": "goal",
    }
    shown = [label for label in names if label in lines]
    labels = [names[label] for label in shown]
    figure.legend(
        [*map(lines.get, shown)], labels, loc="outside lower center", ncols=3, frameon=False
    )
    save_figure(figure, path)
