"""shieldgym evaluate: measure a policy's safety and cost."""

from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    environment: options.Environment,
    file: options.ShieldPath = None,
    policy: options.Policy,
    runs: options.Runs = 10_000,
    confidence: Annotated[float, Option(help="The level of the intervals.")] = 0.99,
    seed: options.Seed = 0,
    max_steps: options.MaxSteps = None,
    specification: options.Specification,
    allow_mismatch: options.AllowMismatch = False,
    workers: Annotated[int, Option(help="Processes to spread the runs on.")] = 1,
    scheduler: options.Scheduler = None,
    loader: options.Loader,
) -> Report:
    """Measure the probability of an unsafe run, the cost, and the runs that left the safe set.

    \b
    Example:
      shieldgym evaluate --env bouncing_ball --shield compact.json --runs 10000
    """
    from shieldgym.rollouts.evaluate import evaluate

    shield = None if file is None else loader.load(file)
    env = environment.make()
    chooser, notes = policy.open(env, shield)
    keywords = options.passed_on(locals(), evaluate) | specification.keywords()
    result = evaluate(env, chooser, client=scheduler, **keywords)
    result.notes.extend(notes)
    return Report(result.to_dict(), str(result))


if __name__ == "__main__":
    run(main, "evaluate")
