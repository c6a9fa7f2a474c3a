"""shieldgym compact: shrink a shield to an equivalent decision tree."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, aligned, run


def main(
    *,
    file: options.ShieldFile,
    out: Annotated[Path, Option(help="Where to write the tree.")] = Path("compact.json"),
    method: Annotated[
        str, Option(metavar="best|caap", help="The smallest tree found, or the paper's CAAP.")
    ] = "best",
    effort: Annotated[
        float, Option(help="For best: how long to search, as a multiple of the usual.")
    ] = 1.0,
    seed: options.Seed = 0,
    loader: options.Loader,
) -> Report:
    """Shrink a grid or a tree to a small tree that allows the same actions in every state.

    \b
    Example:
      shieldgym compact shield.json --out compact.json
    """
    from shieldgym import compact
    from shieldgym.runtime.files import check_writable
    from shieldgym.shields.formats.load import as_partition
    from shieldgym.shields.product import ProductShield

    check_writable(out)
    shield = loader.load(file)
    started = time.perf_counter()
    tree = compact(shield, method=method, seed=seed, effort=effort)
    seconds = time.perf_counter() - started
    tree.save(out)
    wrote = "Wrote", f"{out} ({seconds:.1f} s)"
    if isinstance(tree, ProductShield):
        parts = [part.provenance["compaction"] for part in tree.parts]
        facts = {"parts": parts, "n_leaves": sum(part["leaves"] for part in parts)}
        return Report({**facts, "seconds": seconds, "out": out}, aligned([*tree.describe(), wrote]))
    size, unit = as_partition(shield, "compact").size
    record = tree.provenance["compaction"]
    proof = "proven minimal" if record["minimal"] else "not proven minimal"
    caap_leaves = record.get("caap_leaves", tree.n_leaves)
    rows = [
        ("Input", f"{size:,} {unit}"),
        ("CAAP", f"{record['regions']:,} regions, {caap_leaves:,} leaves"),
        ("Tree", f"{tree.n_leaves:,} leaves, depth {tree.depth}, {proof}"),
        ("Checked", "equal to the input in every state"),
        wrote,
    ]
    facts = {f"input_{unit}": size, **record, "n_leaves": tree.n_leaves, "depth": tree.depth}
    return Report({**facts, "seconds": seconds, "out": out}, aligned(rows))


if __name__ == "__main__":
    run(main, "compact")
