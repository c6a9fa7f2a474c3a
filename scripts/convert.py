"""shieldgym convert: write a shield in another tool's format, or in ours."""

from pathlib import Path
from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    file: options.ShieldFile,
    out: Annotated[Path, Option(help="The file to write: .json, .zip or .tree.json.")],
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="shieldgym, gridshielding or stratetrees. [default: from the name of --out]",
        ),
    ] = None,
    grid: Annotated[
        str | None, Option(help="The cells of a zip, for a tree that has no grid.")
    ] = None,
    lossy: Annotated[
        bool, Option("--lossy", help="Warn of what the format cannot hold, and go on.")
    ] = False,
    loader: options.Loader,
) -> Report:
    """Write a shield as shieldgym's JSON, GridShielding.jl's zip or stratetrees' JSON.

    \b
    Example:
      shieldgym convert shield.json --out shield.zip
      shieldgym convert theirs.tree.json --action-sets theirs.zip --out ours.json
    """
    from shieldgym.shields.convert import convert, format_for

    format = format_for(out, format)
    size, unit = convert(loader.load(file), out, format=format, grid=grid, lossy=lossy).size
    text = f"Wrote {out}: {size:,} {unit}, in the {format} format."
    return Report({"out": out, "format": format, f"n_{unit}": size}, text)


if __name__ == "__main__":
    run(main, "convert")
