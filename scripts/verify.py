"""shieldgym verify: search a shield for leaks."""

from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    file: options.ShieldFile,
    environment: options.Environment,
    budget: Annotated[
        float | None,
        Option(metavar="N", help="Transitions to try. [default: 1e7 if compiled, else 2e5]"),
    ] = None,
    confidence: Annotated[float, Option(help="The level of the bound.")] = 0.99,
    seed: options.Seed = 0,
    replay: Annotated[
        str | None, Option(metavar="TEXT", help="Run only this counterexample, as it was printed.")
    ] = None,
    safe: options.Safe = None,
    allow_mismatch: options.AllowMismatch = False,
    workers: options.Workers = None,
    loader: options.Loader,
) -> Report:
    """Search for an allowed step that leaves the safe set, and try real runs. Exit 1 on a fault.

    \b
    Example:
      shieldgym verify shield.json --env bouncing_ball
    """
    from shieldgym.checks.verify import verify

    keywords = options.passed_on(locals(), verify) | {"budget": options.as_count(budget)}
    result = verify(loader.load(file), environment.make(), **keywords)
    return Report(result.to_dict(), str(result), int(not result.ok))


if __name__ == "__main__":
    run(main, "verify")
