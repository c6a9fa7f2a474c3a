"""shieldgym reproduce: repeat the paper's table or its twelve queries."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    what: Annotated[str, Argument(metavar="table2|queries", help="Which part of the paper.")],
    out: Annotated[
        Path | None,
        Option(
            help="For table2: a Markdown file to write too. "
            "For queries: a new folder for shields, agents and plots. [default: runs/queries-N]"
        ),
    ] = None,
    runs: Annotated[int, Option(help="Episodes in each estimate of safety.")] = 10_000,
    seed: options.Seed = 0,
    models: Annotated[
        str | None,
        Option(metavar="NAMES", help="For table2: only these rows, as in random_walk,water_tank."),
    ] = None,
    steps: Annotated[
        int | None, Option(help="For queries: training steps. [default: the recipe's]")
    ] = None,
) -> Report:
    """Repeat the paper's experiments, and show the results beside its own.

    table2 synthesises, compacts and evaluates the four models' shields, the paper's way and with
    our presets. queries is the complete run of the bouncing ball, training included.

    \b
    Examples:
      shieldgym reproduce table2
      shieldgym reproduce queries --out runs/queries
    """
    from shieldgym.runtime.files import check_writable, write_text

    require_choice("part of the paper", what, ("table2", "queries"))
    require_count("runs", runs)
    require_count("seed", seed, 0)
    if (steps if what == "table2" else models) is not None:
        raise ShieldGymError("--models goes with table2, and --steps with queries. Leave it out.")
    if what == "queries":
        from shieldgym.agents.folder import create
        from shieldgym.scripts.reproduce_queries import reproduce_queries

        data, text = reproduce_queries(
            out or create(None, "queries"), seed=seed, runs=runs, steps=steps
        )
    else:
        from shieldgym.scripts.reproduce_table2 import reproduce_table2

        if out is not None:
            check_writable(out)
        data, text = reproduce_table2((models or "").replace(",", " ").split(), seed, runs)
        if out is not None:
            write_text(out, text + "\n")
    return Report(data, text)


if __name__ == "__main__":
    run(main, "reproduce")
