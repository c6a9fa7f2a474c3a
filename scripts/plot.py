"""shieldgym plot: draw a shield as a map of allowed actions."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    file: options.ShieldFile,
    out: Annotated[Path, Option(help="A .png, .svg or .pdf file.")] = Path("shield.png"),
    axes: Annotated[
        str | None,
        Option(metavar="X,Y", help="What runs across and up. [default: the two finest axes]"),
    ] = None,
    at: Annotated[
        str | None,
        Option(metavar="VALUES", help="Where to cut the other axes: 'R=73'. [default: the middle]"),
    ] = None,
    limits: Annotated[
        str | None,
        Option(metavar="RANGES", help="What to show: 'v[-5,5], p[4,8]'. [default: the grid]"),
    ] = None,
    memory: Annotated[
        str | None,
        Option(metavar="STATE", help="A monitor's state, or a plan. [default: an episode's start]"),
    ] = None,
    regions: Annotated[bool, Option("--regions", help="Outline a tree's leaves.")] = False,
    env: Annotated[str | None, Option("--env", metavar="NAME", help=options.ENV_HELP)] = None,
    runs: Annotated[
        int | None, Option(help="Shielded runs of --env to draw on top. [default: 1]")
    ] = None,
    policy: options.Policy,
    max_steps: Annotated[int | None, Option(help="Cut the runs short.")] = None,
    seed: options.Seed = 0,
    env_kwargs: options.EnvKwargs = None,
    allow_mismatch: options.AllowMismatch = False,
    loader: options.Loader,
) -> Report:
    """Draw a grid or a tree as a map, coloured by the allowed actions.

    A transformed shield is drawn on its own grid, unless --axes names the state's variables.
    With one axis, the actions run up the picture. A predictive shield has no map, so its
    picture shows runs of --env, with the steps where it stepped in. Of a product shield it draws
    the part that has the --axes, or else the first.

    \b
    Examples:
      shieldgym plot shield.json --out shield.png
      shieldgym plot converter.json --axes x1,x2 --at "R=73"
      shieldgym plot compact.json --regions --env bouncing_ball --policy first --max-steps 100
    """
    from shieldgym.plots.figures import check_picture, save_figure
    from shieldgym.plots.memories import monitor_states
    from shieldgym.plots.parts import shown_part
    from shieldgym.plots.runs_map import pick_axes
    from shieldgym.plots.shield_map import draw_slice, new_figure, plot
    from shieldgym.plots.slices import cut
    from shieldgym.rollouts.traces import Trace, simulate
    from shieldgym.shields.partition import PartitionShield

    check_picture(out)
    if env is None and any(
        x is not None for x in (runs, max_steps, env_kwargs, *vars(policy).values())
    ):
        raise ShieldGymError("Runs need an environment to run in. Give --env too.")
    whole = loader.load(file)
    shield, _ = shown_part(whole, axes, ())
    view = cut(shield, axes, at, limits, memory) if isinstance(shield, PartitionShield) else None
    if view and view.ignored:
        message = f"--at {', '.join(view.ignored)} is not used: it is drawn, or this map omits it."
        warnings.warn(message, ShieldGymWarning, stacklevel=1)
    traces: list[Trace] = []
    notes: list[str] = []
    if env is not None:
        environment = options.Environment(env, env_kwargs).make()
        chooser, notes = policy.open(environment, whole)
        traces = simulate(
            environment,
            chooser,
            shield=whole,
            runs=1 if runs is None else runs,
            seed=seed,
            max_steps=max_steps,
            allow_mismatch=allow_mismatch,
        )
    if view is None or not isinstance(shield, PartitionShield):
        cuts: dict[str, Any] = {"at": at, "limits": limits, "memory": memory, "regions": regions}
        plot(shield, out, axes=axes, runs=traces, **cuts)
        names, steps = pick_axes(shield, traces, axes), sum(int(t.replaced.sum()) for t in traces)
        facts = {"out": out, "axes": names, "runs": len(traces), "replaced_actions": steps}
        line = f"Wrote {out}: {' and '.join(names)}. The shield stepped in {steps:,} times."
        return Report({**facts, "notes": notes}, "\n".join([line, *notes]))
    figure = new_figure()
    legend = draw_slice(
        figure.add_subplot(), shield, view, regions, shown_part(whole, axes, traces)[1]
    )
    save_figure(figure, out)
    names = [span.name for span in view.spans]
    data = {"out": out, "axes": names, "at": view.fixed, "legend": legend, "runs": len(traces)}
    where = f" at {view.describe()}" if view.fixed else ""
    text = f"Wrote {out}: {' and '.join(names)}{where}."
    if view.memory:
        data["memory"] = view.memory
        text += f"\nMemory: {view.memory}"
        if memory is None and len(states := monitor_states(shield)) > 1:
            text += "\n  ".join(["\nThe monitor's states, for --memory:", *states])
    return Report({**data, "notes": notes}, "\n".join([text, *notes]))


if __name__ == "__main__":
    run(main, "plot")
