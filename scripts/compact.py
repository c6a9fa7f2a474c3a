"""shieldgym compact: shrink a shield to an equivalent decision tree."""

import time
from pathlib import Path
from typing import Annotated

import typer

from shieldgym.scripts.console import aligned, report, run
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, ShieldFile


def main(
    file: ShieldFile,
    out: Annotated[Path, typer.Option(help="Where to write the tree.")] = Path("compact.json"),
    method: Annotated[
        str, typer.Option(metavar="best|caap", help="The smallest tree found, or the paper's CAAP.")
    ] = "best",
    effort: Annotated[
        float, typer.Option(help="For best: how long to search, as a multiple of the usual.")
    ] = 1.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same file.")] = 0,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
    """Shrink a grid or a tree to a small tree that allows the same actions in every state.

    \b
    Example:
      shieldgym compact shield.json --out compact.json
    """
    from shieldgym import GridShield, TreeShield, compact, load
    from shieldgym.runtime.files import check_writable

    check_writable(out)
    shield = load(file, outside=outside, action_sets=action_sets)
    started = time.perf_counter()
    tree = compact(shield, method=method, seed=seed, effort=effort)
    seconds = time.perf_counter() - started
    tree.save(out)
    assert isinstance(shield, GridShield | TreeShield)
    unit = "cells" if isinstance(shield, GridShield) else "leaves"
    size = shield.n_cells if isinstance(shield, GridShield) else shield.n_leaves
    record = tree.provenance["compaction"]
    proof = "proven minimal" if record["minimal"] else "not proven minimal"
    caap_leaves = record.get("caap_leaves", tree.n_leaves)
    rows = [
        ("Input", f"{size:,} {unit}"),
        ("CAAP", f"{record['regions']:,} regions, {caap_leaves:,} leaves"),
        ("Tree", f"{tree.n_leaves:,} leaves, depth {tree.depth}, {proof}"),
        ("Checked", "equal to the input in every state"),
        ("Wrote", f"{out} ({seconds:.1f} s)"),
    ]
    facts = {f"input_{unit}": size, **record, "n_leaves": tree.n_leaves, "depth": tree.depth}
    report(as_json, {**facts, "seconds": seconds, "out": out}, aligned(rows))


if __name__ == "__main__":
    run(main, "compact")
