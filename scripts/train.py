"""shieldgym train: learn the cheapest policy under a shield."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import INTERRUPTED, Report, aligned, run

if TYPE_CHECKING:
    from shieldgym.agents import Run


def main(
    *,
    environment: options.Environment,
    file: options.ShieldPath = None,
    algo: Annotated[
        str | None,
        Option(
            metavar="dqn|ppo|sac|dp",
            help="dp is dynamic programming. [default: sac for a Box, or else dqn]",
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(help="The same seed gives the same agent. [default: 0]")
    ] = None,
    steps: Annotated[
        int | None, Option(help="Environment steps in all. [default: the recipe's]")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run folder. [default: a new one in runs/]")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with the run in --out, or the latest in runs/.")
    ] = False,
    recipe: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file that overrides the recipe.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="PAIRS", help="Override settings: 'gamma=0.995, layers=[64,64]'."),
    ] = None,
    correct_only: Annotated[
        bool, Option("--correct-only", help="Show no masks; the shield only corrects actions.")
    ] = False,
    memory_in_observation: Annotated[
        bool | None,
        Option(
            "--memory-in-observation/--no-memory-in-observation",
            help="Let the agent see the shield's memory, if it has one. [default: yes]",
        ),
    ] = None,
    max_steps: options.MaxSteps = None,
    specification: options.Specification,
    allow_mismatch: options.AllowMismatch = False,
    loader: options.Loader,
) -> Report:
    """Train an agent and keep its best checkpoint in a run folder. Ctrl-C keeps the best so far.

    \b
    Example:
      shieldgym train --env bouncing_ball --shield compact.json --algo ppo --out runs/ball
    """
    shield = None if file is None else loader.load(file)
    env = environment.make()
    pairs = [options.parse_kwargs(text, "--set") for text in settings or ()]

    from shieldgym.agents.folder import SHIELD
    from shieldgym.agents.training import Interrupted, train

    keywords = options.passed_on(locals(), train) | specification.keywords()
    keywords["settings"] = {name: value for pair in pairs for name, value in pair.items()}
    try:
        result = train(env, shield, **keywords)
    except Interrupted as stop:
        result = stop.run
    where = ["--env", environment.env]
    where += ["--env-kwargs", environment.env_kwargs] if environment.env_kwargs else []
    stored = result.folder / SHIELD
    if result.finished:
        safe = "true" if result.unsafe_episodes is None else specification.safe
        file = None if shield is not None and shield.reads_environment else file  # It has grown.
        given = {"--shield": file or (stored if stored.exists() else None), "--safe": safe}
        given |= {"--variables": specification.variables, "--actions": specification.actions}
        given["--agent"] = result.folder
        flags = [str(word) for pair in given.items() if pair[1] is not None for word in pair]
        command = ["evaluate", *where, *flags, *["--allow-mismatch"] * allow_mismatch]
    else:
        command = ["train", *where, "--out", str(result.folder), "--resume"]
    rows = [*_describe(result, stored.exists()), ("Next", shlex.join(["shieldgym", *command]))]
    return Report(asdict(result), aligned(rows), 0 if result.finished else INTERRUPTED)


def _describe(result: "Run", shielded: bool) -> list[tuple[str, str]]:
    under = "under the shield" if shielded else "with no shield"
    cost = f"cost {result.validation_cost:.4g} in validation"
    if result.algo == "dp":
        rows = [("Planned", f"{under}, in {result.seconds:.0f} s"), ("Policy", cost)]
        return [*rows, ("Wrote", str(result.folder))]
    work = f"{result.algo} {under}, seed {result.seed}, {result.steps:,} steps"
    unsafe = "not counted, since nothing says what is unsafe (--safe)"
    if result.unsafe_episodes is not None:
        unsafe = f"{result.unsafe_episodes:,} of {result.episodes:,}"
    replaced = [("Replaced actions", f"{result.replaced_actions:,}")]
    return [
        ("Trained" if result.finished else "Interrupted", f"{work} in {result.seconds:.0f} s"),
        ("Best agent", f"step {result.best_step:,}, {cost}"),
        ("Unsafe episodes", unsafe),
        *(replaced if result.replaced_actions else []),
        ("Wrote", str(result.folder)),
    ]


if __name__ == "__main__":
    run(main, "train")
