"""shieldgym simulate: run a policy, and save a plot, a CSV file or a GIF."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from shieldgym.errors import ShieldGymError, require_count
from shieldgym.scripts import options
from shieldgym.scripts.console import Report, aligned, run

if TYPE_CHECKING:
    from shieldgym.adapters.layers import Env
    from shieldgym.rollouts.traces import Trace

SUFFIXES = (".png", ".svg", ".pdf", ".csv", ".gif")
LISTED_RUNS = 10


def main(
    *,
    environment: options.Environment,
    out: Annotated[
        list[Path] | None,
        Option(
            help="A plot (.png, .svg, .pdf), a .csv file, or a .gif of the first run. "
            "Repeat it for several. [default: simulation.png]"
        ),
    ] = None,
    file: options.ShieldPath = None,
    policy: options.Policy,
    runs: options.Runs = 1,
    seed: options.Seed = 0,
    max_steps: options.MaxSteps = None,
    show: Annotated[
        str | None,
        Option(metavar="NAMES", help="The plot's rows, among the variables, action and cost: p,v."),
    ] = None,
    gif_steps: Annotated[int, Option(help="The most steps that a GIF shows.")] = 300,
    specification: options.Specification,
    allow_mismatch: options.AllowMismatch = False,
    loader: options.Loader,
) -> Report:
    """Run a random, shielded or trained policy, and save what happened at each step.

    \b
    Examples:
      shieldgym simulate --env bouncing_ball --shield compact.json --show p,v --out run.png
      shieldgym simulate --env CartPole-v1 --out runs.csv --out pole.gif --runs 5
    """
    from shieldgym.adapters.variables import name_state
    from shieldgym.plots.film import Film
    from shieldgym.rollouts.traces import simulate, write_csv

    paths = _checked(out or [Path("simulation.png")])
    shield = None if file is None else loader.load(file)
    env, film = environment.make(), None
    if ".gif" in paths.values():
        env = _made_for_filming(env, environment)
        fps = env.metadata.get("render_fps") or 10
        film = Film(fps, require_count("--gif-steps", gif_steps) + 1)
    if show is not None:
        from shieldgym.plots.timeline import pick_rows

        pick_rows(
            shield.spec.variables if shield else name_state(env, specification.variables, None),
            show,
        )
    chooser, notes = policy.open(env, shield)
    keywords = options.passed_on(locals(), simulate) | specification.keywords()
    traces = simulate(env, chooser, on_frame=film.add if film else None, **keywords)
    for path, suffix in paths.items():
        if suffix == ".csv":
            write_csv(traces, path)
        elif suffix == ".gif" and film:
            film.save(path)
        else:
            from shieldgym.plots.timeline import plot_traces

            plot_traces(traces, path, show, replaced=bool(shield and shield.reads_environment))
    if film and len(traces[0].actions) > gif_steps:
        notes = [*notes, f"The GIF shows the first {gif_steps} steps; --gif-steps sets how many."]
    if specification.safe is None and getattr(env.unwrapped, "safe", None) is None:
        unchecked = shield is None or shield.spec.safe is None
        notes = notes + ["No safety property is known; --safe gives one."] * unchecked
    summaries = [_summary(trace) for trace in traces]
    text = "\n".join([_table(summaries), f"Wrote {', '.join(map(str, paths))}.", *notes])
    return Report({"out": list(paths), "runs": summaries, "notes": notes}, text)


def _checked(paths: Sequence[Path]) -> dict[Path, str]:
    """Check that each path can be written, and return its suffix."""
    from shieldgym.runtime.files import check_writable

    for path in paths:
        check_writable(path)
        if path.suffix.lower() not in SUFFIXES:
            raise ShieldGymError(
                f"Cannot tell what to write to {path}. End it with {', '.join(SUFFIXES)}."
            )
    return {path: path.suffix.lower() for path in paths}


def _made_for_filming(env: "Env", environment: options.Environment) -> "Env":
    """Make the environment again, as some can only set up their renderer when they are made."""
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        return env  # `simulate` says that it cannot be filmed.
    env.close()
    # Filming needs no screen or sound, and pygame complains where there is none.
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    return environment.make(render_mode="rgb_array")


def _summary(trace: "Trace") -> dict[str, Any]:
    return {
        "steps": len(trace.actions),
        "cost": float(trace.costs.sum()),
        "replaced_actions": int(trace.replaced.sum()),
        "unsafe": trace.unsafe,
    }


def _table(runs: Sequence[dict[str, Any]]) -> str:
    rows = [
        (i, r["steps"], f"{r['cost']:.5g}", r["replaced_actions"], "yes" if r["unsafe"] else "no")
        for i, r in enumerate(runs[:LISTED_RUNS])
    ]
    table = aligned([("Run", "Steps", "Cost", "Replaced", "Unsafe"), *rows])
    total = f"\n... {len(runs):,} runs in all, {sum(r['unsafe'] for r in runs):,} of them unsafe."
    return table + total * (len(runs) > LISTED_RUNS)


if __name__ == "__main__":
    run(main, "simulate")
