"""The words in exported files. Names come from a shield's file, so none is trusted."""

import re
import textwrap
from collections.abc import Iterable

from shieldgym.exporting.tables import Program
from shieldgym.shields.summary import guarantee
from shieldgym.shields.tree import TreeShield


def harmless(text: str) -> str:
    """Text that cannot end a comment, continue a line or form a trigraph, in C or Python."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]<>=+'-]", lambda m: f"{{{ord(m[0]):02x}}}", text)


def preamble(tree: TreeShield, program: Program) -> list[str]:
    """The lines of the comment at the top of a source file."""
    frame = tree.frame
    beyond = "every action" if frame.outside == "safe" else "nothing"
    paragraphs = [
        f"A safety shield of {tree.n_leaves:,} leaves and depth {tree.depth}, from shieldgym.",
        f"State, in order: {', '.join(frame.names)}",
        f"Actions, in order: {', '.join(frame.actions.names)}",
        f"Grid: {frame.grid}. Outside it, {beyond} is allowed. A NaN allows nothing.",
        f"Guarantee: {guarantee(tree)}",
    ]
    if program.inexact:
        paragraphs.append(caveat(program))
    return [line for text in paragraphs for line in textwrap.wrap(harmless(text), 92)]


def caveat(program: Program) -> str:
    """What to know of a transform that calls the maths library."""
    return (
        f"The transform uses {', '.join(program.inexact)}, whose last bit varies between maths "
        "libraries, so a state within rounding of a threshold may land on its other side."
    )


def listing(values: Iterable[object]) -> str:
    """The entries of a table, indented and wrapped."""
    text = " ".join(f"{value!r}," for value in values)
    return textwrap.indent(re.sub(r"(.{1,92})(?: |$)", "\\1\n", text), "    ")
