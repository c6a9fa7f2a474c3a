"""shieldgym explain: say why a shield forbids an action."""

from pathlib import Path
from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    file: options.ShieldFile,
    environment: options.Environment,
    state: Annotated[
        str | None, Option(help="As in 'v=0, p=5'; the rest is the start state's. [default: start]")
    ] = None,
    memory: Annotated[
        str | None, Option(help="What the shield remembers, as in '3'. [default: as at the start]")
    ] = None,
    out: Annotated[
        Path | None, Option("--out", "--plot", help="A .png, .svg or .pdf to draw the chains in.")
    ] = None,
    axes: Annotated[str | None, Option(help="What runs across and up the picture: v,p.")] = None,
    safe: options.Safe = None,
    allow_mismatch: options.AllowMismatch = False,
    workers: options.Workers = None,
    loader: options.Loader,
) -> Report:
    """Say which actions are allowed in a state, and how each of the others loses.

    \b
    Example:
      shieldgym explain shield.json --env bouncing_ball --state "v=0, p=5" --out why.png
    """
    from shieldgym.checks.explain import explain
    from shieldgym.shields.formats.load import as_partition

    if out is not None:
        from shieldgym.plots.explanation import plot_explanation
        from shieldgym.plots.figures import check_picture

        check_picture(out)
    shield = as_partition(loader.load(file), "explain")
    env = environment.make()
    result = explain(
        shield,
        env,
        state,
        memory=memory,
        safe=safe,
        allow_mismatch=allow_mismatch,
        workers=workers,
    )
    if out is not None:
        plot_explanation(shield, result, out, axes)
    return Report({**result.to_dict(), "out": out}, str(result) + f"\n\nWrote {out}" * bool(out))


if __name__ == "__main__":
    run(main, "explain")
