"""shieldgym export: write a shield as C, Python or Graphviz source."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from shieldgym.scripts.console import report, run
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, ShieldFile


def main(
    file: ShieldFile,
    out: Annotated[Path, typer.Option(help="The file to write: .h, .py or .dot.")],
    format: Annotated[
        str | None, typer.Option(metavar="c|python|dot", help="[default: from the name of --out]")
    ] = None,
    name: Annotated[str, typer.Option(help="How every name in a C header starts.")] = "shield",
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
    """Write a shield as a C99 header, a Python module or a Graphviz graph.

    The code needs nothing but the standard library. A grid is compacted first.

    \b
    Example:
      shieldgym export compact.json --out shield.h
    """
    from shieldgym import export, load

    shield = load(file, outside=outside, action_sets=action_sets)
    written = export(shield, out, format=format, name=name)
    usage = {
        "c": f", {written.table_bytes or 0:,} bytes of tables. Call {name}_mask(state, allowed).",
        "python": ". Call mask(state).",
        "dot": f". Draw it with: dot -Tsvg -O {out}",
    }
    if shield.spec.memory and written.format != "dot":
        call = f"{name}_" if written.format == "c" else ""
        usage[written.format] = (
            f"{usage[written.format].partition(' Call')[0]} It has memory: call {call}start_memory "
            f"for each episode, then {call}mask before and {call}next_memory after each step."
        )
    text = f"Wrote {out}: {written.n_leaves:,} leaves, depth {written.depth}{usage[written.format]}"
    report(as_json, {"out": out, **asdict(written)}, text)


if __name__ == "__main__":
    run(main, "export")
