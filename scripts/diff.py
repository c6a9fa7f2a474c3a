"""shieldgym diff: compare two shields."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, run

if TYPE_CHECKING:
    from shieldgym.shields.diff import Example, Excess


def main(
    *,
    first: Annotated[Path, Argument(metavar="A", help="A shield, in any known format.")],
    second: Annotated[Path, Argument(metavar="B", help="The shield to compare it with.")],
    examples: Annotated[int, Option(help="How many of the largest boxes to show.")] = 3,
    loader: options.Loader,
) -> Report:
    """Say whether two shields allow the same actions in every state, and where one allows more.

    The comparison is exact. Exits with 0 if they are equivalent, and with 1 if they differ.

    \b
    Example:
      shieldgym diff shield.json compact.json
    """
    from shieldgym import diff

    found = diff(loader.load(first), loader.load(second), examples=examples)
    lines = ["The shields are equivalent."]
    if not found.equivalent:
        lines = ["The shields differ."]
        lines += _described(first, found.first_allows_more)
        lines += _described(second, found.second_allows_more)
    facts = asdict(found, dict_factory=lambda pairs: dict(x for x in pairs if x != ("memory", "")))
    return Report(facts, "\n".join([*lines, *found.notes]), int(not found.equivalent))


def _described(file: Path, excess: "Excess") -> list[str]:
    if not excess:
        return [f"{file} allows more nowhere."]
    beyond = ", and beyond them" if excess.outside else ""
    boxes = f"{excess.boxes:,} box" + "es" * (excess.boxes > 1)
    head = f"{file} allows more in {boxes}: {100 * excess.share:.3g}% of the grids{beyond}."
    return [head, *(f"  {{{', '.join(e.actions)}}} where {_where(e)}" for e in excess.examples)]


def _where(example: "Example") -> str:
    sides = []
    for name, (low, high) in example.box.items():
        ends = f"{low:.10g}", f"{high:.10g}"
        if ends[0] == ends[1]:  # A sliver needs every digit.
            ends = repr(low), repr(high)
        start = f"{ends[0]} <= " if math.isfinite(low) else ""
        stop = f" < {ends[1]}" if math.isfinite(high) else ""
        sides += [start + name + stop] if start or stop else []
    memory = f", remembering {example.memory}" if example.memory else ""
    return (", ".join(sides) or "the state is anything") + memory


if __name__ == "__main__":
    run(main, "diff")
