"""shieldgym synthesize: compute a shield."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from shieldgym.errors import ShieldGymError
from shieldgym.scripts import options
from shieldgym.scripts.console import Report, aligned, run


def main(
    *,
    environment: options.Environment,
    out: Annotated[Path, Option(help="The file to write.")] = Path("shield.json"),
    grid: Annotated[
        str | None,
        Option(
            help="As in 'x[0,1]:100, n[0,7], a[-pi,pi]:64 periodic'. What it leaves open is "
            "searched for.",
            show_default="the preset's, or auto",
        ),
    ] = None,
    preset: Annotated[str | None, Option(help="One of the model's presets.")] = None,
    specification: options.Specification,
    samples: Annotated[int | None, Option(help="Samples along each real axis of a cell.")] = None,
    noise: Annotated[
        str | None, Option(metavar="random|systematic", help="Draw the noise, or sweep it.")
    ] = None,
    repeats: Annotated[int | None, Option(help="Draws of random noise for each sample.")] = None,
    noise_levels: Annotated[int | None, Option(help="Values swept in each noise interval.")] = None,
    out_of_bounds: Annotated[
        str | None, Option(metavar="error|safe|unsafe|auto", help="What leaving the grid means.")
    ] = None,
    transform: Annotated[
        str | None, Option(help="One of the model's transforms, or 'e = 9.81*p + v**2/2'.")
    ] = None,
    inverse: Annotated[
        str | None, Option(help="The inverse of your transform: 'p = (e - v**2/2)/9.81'.")
    ] = None,
    domain: Annotated[
        str | None, Option(help="Which vectors are states at all, as in 'p >= 0'.")
    ] = None,
    refine: Annotated[bool, Option("--refine", help="Repair leaks until none is found.")] = False,
    refine_budget: Annotated[
        float | None,
        Option(metavar="N", help="Refine, with this many transitions in the last search."),
    ] = None,
    certified: Annotated[
        bool | None,
        Option(help="Insist on a proof, or skip it.", show_default="prove where possible"),
    ] = None,
    lookahead: Annotated[
        int | None, Option(metavar="K", help="Use recovery plans of up to K steps.")
    ] = None,
    max_cells: Annotated[
        float | None, Option(metavar="N", help="The most cells that a search for a grid tries.")
    ] = None,
    risk: Annotated[
        float | None,
        Option(metavar="P", help="Allow this chance of an unsafe episode, for any agent."),
    ] = None,
    horizon: Annotated[
        int | None, Option(help="Steps of an episode, for --risk. The default is the time limit.")
    ] = None,
    predictive: Annotated[
        bool | None,
        Option(
            help="Insist on a predictive shield, or on a grid.",
            show_default="predictive where no grid holds",
        ),
    ] = None,
    backup: Annotated[
        list[str] | None,
        Option(metavar="MODULE:NAME", help="Your own controller of an observation, to try first."),
    ] = None,
    policy: Annotated[
        str | None,
        Option(metavar="RUN|MODULE:NAME", help="Fit the backups to this agent's states."),
    ] = None,
    check: Annotated[
        bool, Option(help="End by running the real environment under the shield.")
    ] = True,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="DIR", help="Keep finished work here, and go on from it.")
    ] = None,
    max_memory: Annotated[
        str | None, Option(metavar="SIZE", help="Refuse a job that needs more, as in 8GiB.")
    ] = None,
) -> Report:
    """Compute a shield: on a grid, or else predictive. What is left out comes from the preset.

    \b
    Examples:
      shieldgym synthesize --env CartPole-v1 --safe "not terminated" --out cartpole.json
      shieldgym synthesize --env Hopper-v5 --safe "not terminated" --out hopper.json
      shieldgym synthesize --env bouncing_ball --out shield.json
      shieldgym synthesize --env CliffWalking-v1 --safe "reward > -100" --out cliff.json
    """
    from shieldgym.adapters.env_names import named_object
    from shieldgym.runtime.files import check_writable
    from shieldgym.shields.summary import summarize, summary_rows
    from shieldgym.synthesis.synthesize import synthesize

    check_writable(out)
    if inverse is not None and transform is None:
        raise ShieldGymError("--inverse undoes a transform. Give --transform too.")
    env = environment.make()
    keywords = options.passed_on(locals(), synthesize) | specification.keywords()
    keywords |= {
        "transform": transform if inverse is None else (transform, inverse),
        "refine": refine if refine_budget is None else options.as_count(refine_budget),
        "certified": "auto" if certified is None else certified,
        "max_cells": options.as_count(max_cells),
        "predictive": "auto" if predictive is None else predictive,
        "backup": [named_object(name) for name in backup] if backup else None,
        "policy": None if policy is None else _agent(policy, env),
        "client": scheduler,
    }
    started = time.perf_counter()
    shield = synthesize(env, grid, **keywords)
    seconds = time.perf_counter() - started
    shield.save(out)
    rows = [*summary_rows(shield), ("Wrote", f"{out}, after {seconds:.1f} s")]
    return Report({**summarize(shield), "out": out, "seconds": seconds}, aligned(rows))


def _agent(name: str, env: Any) -> Any:
    """The agent of a run folder, or else what ``module:name`` stands for."""
    if ":" in name and not Path(name).exists():
        from shieldgym.adapters.env_names import named_object

        return named_object(name)
    from shieldgym.agents.agent import load_agent

    return load_agent(Path(name), env)


if __name__ == "__main__":
    run(main, "synthesize")
