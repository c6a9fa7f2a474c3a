"""shieldgym convert: write a shield in another tool's format, or in ours."""

from pathlib import Path
from typing import Annotated

import typer

from shieldgym.scripts.console import report, run
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, ShieldFile


def main(
    file: ShieldFile,
    out: Annotated[Path, typer.Option(help="The file to write: .json, .zip or .tree.json.")],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="shieldgym, gridshielding or stratetrees. [default: from the name of --out]",
        ),
    ] = None,
    grid: Annotated[
        str | None, typer.Option(help="The cells of a zip, for a tree that has no grid.")
    ] = None,
    lossy: Annotated[
        bool, typer.Option("--lossy", help="Warn of what the format cannot hold, and go on.")
    ] = False,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
    """Write a shield as shieldgym's JSON, GridShielding.jl's zip or stratetrees' JSON.

    \b
    Example:
      shieldgym convert shield.json --out shield.zip
      shieldgym convert theirs.tree.json --action-sets theirs.zip --out ours.json
    """
    from shieldgym import GridShield, TreeShield, load
    from shieldgym.shields.exports.convert import convert, format_for

    format = format_for(out, format)
    shield = load(file, outside=outside, action_sets=action_sets)
    written = convert(shield, out, format=format, grid=grid, lossy=lossy)
    assert isinstance(written, GridShield | TreeShield)
    unit = "cells" if isinstance(written, GridShield) else "leaves"
    size = written.n_cells if isinstance(written, GridShield) else written.n_leaves
    text = f"Wrote {out}: {size:,} {unit}, in the {format} format."
    report(as_json, {"out": out, "format": format, f"n_{unit}": size}, text)


if __name__ == "__main__":
    run(main, "convert")
