"""shieldgym export: write a shield as C, Python or Graphviz source."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run


def main(
    *,
    file: options.ShieldFile,
    out: Annotated[Path, Option(help="The file to write: .h, .py or .dot.")],
    format: Annotated[
        str | None, Option(metavar="c|python|dot", help="[default: from the name of --out]")
    ] = None,
    name: Annotated[str, Option(help="How every name in a C header starts.")] = "shield",
    loader: options.Loader,
) -> Report:
    """Write a shield as a C99 header, a Python module or a Graphviz graph.

    The code needs nothing but the standard library. A grid is compacted first.

    \b
    Example:
      shieldgym export compact.json --out shield.h
    """
    from shieldgym import export

    shield = loader.load(file)
    written = export(shield, out, format=format, name=name)
    usage = {
        "c": f", {written.table_bytes or 0:,} bytes of tables. Call {name}_mask(state, allowed).",
        "python": ". Call mask(state).",
        "dot": f". Draw it with: dot -Tsvg -O {out}",
    }.get(written.format, ".")
    if shield.spec.memory and written.format != "dot":
        call = f"{name}_" if written.format == "c" else ""
        usage = (
            f"{usage.partition(' Call')[0]} It has memory: call {call}start_memory "
            f"for each episode, then {call}mask before and {call}next_memory after each step."
        )
    text = f"Wrote {out}: {written.n_leaves:,} leaves, depth {written.depth}{usage}"
    return Report({"out": out, **asdict(written)}, text)


if __name__ == "__main__":
    run(main, "export")
