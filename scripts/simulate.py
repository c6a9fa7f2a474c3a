"""shieldgym simulate: run a policy, and save a plot, a CSV file or a GIF."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from shieldgym.errors import ShieldGymError, require_count
from shieldgym.scripts import env_options as options
from shieldgym.scripts.console import aligned, report, run
from shieldgym.scripts.policy_options import Agent, PolicyName, ShieldPath, open_policy
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, open_shield

if TYPE_CHECKING:
    from shieldgym.adapters.layers import Env
    from shieldgym.rollouts.traces import Trace

SUFFIXES = (".png", ".svg", ".pdf", ".csv", ".gif")
LISTED_RUNS = 10


def main(
    env: options.EnvName,
    out: Annotated[
        list[Path] | None,
        Option(
            help="A plot (.png, .svg, .pdf), a .csv file, or a .gif of the first run. "
            "Repeat it for several. [default: simulation.png]"
        ),
    ] = None,
    shield: ShieldPath = None,
    agent: Agent = None,
    policy: PolicyName = None,
    runs: Annotated[int, Option(help="How many episodes.")] = 1,
    seed: options.Seed = 0,
    max_steps: Annotated[
        int | None, Option(help="Cut runs short. [default: the environment's limit, or 1000]")
    ] = None,
    show: Annotated[
        str | None,
        Option(metavar="NAMES", help="The plot's rows, among the variables, action and cost: p,v."),
    ] = None,
    gif_steps: Annotated[int, Option(help="The most steps that a GIF shows.")] = 300,
    env_kwargs: options.EnvKwargs = None,
    safe: options.Safe = None,
    variables: options.Variables = None,
    actions: options.PickedActions = None,
    allow_mismatch: options.AllowMismatch = False,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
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
    guard = None if shield is None else open_shield(shield, outside, action_sets)
    environment, film = options.open_env(env, env_kwargs), None
    if ".gif" in paths.values():
        environment = _made_for_filming(environment, env, env_kwargs)
        fps = environment.metadata.get("render_fps") or 10
        film = Film(fps, require_count("--gif-steps", gif_steps) + 1)
    if show is not None:
        from shieldgym.plots.timeline import pick_rows

        pick_rows(
            guard.frame.variables if guard else name_state(environment, variables, None), show
        )
    chooser, notes = open_policy(agent, policy, environment, guard)
    traces = simulate(
        environment,
        chooser,
        shield=guard,
        runs=runs,
        seed=seed,
        safe=safe,
        variables=variables,
        actions=options.parse_actions(actions),
        max_steps=max_steps,
        allow_mismatch=allow_mismatch,
        on_frame=film.add if film else None,
    )
    for path, suffix in paths.items():
        if suffix == ".csv":
            write_csv(traces, path)
        elif suffix == ".gif" and film:
            film.save(path)
        else:
            from shieldgym.plots.timeline import plot_traces

            plot_traces(traces, path, show)
    if film and len(traces[0].actions) > gif_steps:
        notes = [*notes, f"The GIF shows the first {gif_steps} steps; --gif-steps sets how many."]
    if safe is None and getattr(environment.unwrapped, "safe", None) is None:
        unchecked = guard is None or guard.frame.safe is None
        notes = notes + ["No safety property is known; --safe gives one."] * unchecked
    summaries = [_summary(trace) for trace in traces]
    text = "\n".join([_table(summaries), f"Wrote {', '.join(map(str, paths))}.", *notes])
    report(as_json, {"out": list(paths), "runs": summaries, "notes": notes}, text)


def _checked(paths: Sequence[Path]) -> dict[Path, str]:
    """Each path's suffix."""
    from shieldgym.runtime.files import check_writable

    for path in paths:
        check_writable(path)
        if path.suffix.lower() not in SUFFIXES:
            raise ShieldGymError(
                f"Cannot tell what to write to {path}. End it with {', '.join(SUFFIXES)}."
            )
    return {path: path.suffix.lower() for path in paths}


def _made_for_filming(env: "Env", name: str, kwargs: str | None) -> "Env":
    """Some environments set up their renderer only when they are made."""
    from shieldgym.adapters.env_names import make_env

    if "rgb_array" not in env.metadata.get("render_modes", ()):
        return env  # `simulate` says that it cannot be filmed.
    env.close()
    # Filming needs no screen or sound, and pygame complains where there is none.
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    return make_env(name, options.parse_kwargs(kwargs) | {"render_mode": "rgb_array"})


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
