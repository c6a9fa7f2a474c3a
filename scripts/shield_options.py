"""The options of every command that opens a shield file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from shieldgym.shields.base import Shield

ShieldFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A shield: ours, GridShielding.jl's or stratetrees'.")
]
Outside = Annotated[
    str | None,
    typer.Option(
        metavar="safe|unsafe",
        help="For another tool's file: what holds outside its grid. [default: unsafe]",
    ),
]
ActionSets = Annotated[
    str | None,
    typer.Option(
        metavar="FILE|JSON",
        help="For a stratetrees file: what its leaves' ids mean, as its zip or as JSON.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def open_shield(path: Path, outside: str | None, action_sets: str | None) -> "Shield":
    """Load a shield with the options above."""
    from shieldgym.shields.formats.load import load

    return load(path, outside=outside, action_sets=action_sets)
