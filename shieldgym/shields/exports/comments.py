"""The comments in exported code. Names come from a shield's file, so they are all escaped."""

import re
import textwrap
from collections.abc import Iterable

from shieldgym.shields.exports.tables import conditions_of, transform_of
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.summary import guarantee
from shieldgym.shields.tree import TreeShield


def harmless(text: str) -> str:
    """Text that cannot end a comment, continue a line or form a trigraph, in C or Python."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]<>=+'-]", lambda m: f"{{{ord(m[0]):02x}}}", text)


def preamble(tree: TreeShield) -> list[str]:
    """The lines of the comment at the top of a source file."""
    spec = tree.spec
    beyond = "every action" if spec.outside == "safe" else "nothing"
    proviso = ", unless the memory says otherwise" if spec.memory else ""
    grid = str(spec.grid).replace("@", "")
    paragraphs = [
        f"A safety shield of {tree.n_leaves:,} leaves and depth {tree.depth}, from shieldgym.",
        f"State, in order: {', '.join(spec.names)}",
        f"Actions, in order: {', '.join(spec.actions.names)}",
        f"Grid: {grid}. Outside it, {beyond} is allowed{proviso}. A NaN allows nothing.",
        f"Guarantee: {guarantee(tree)}",
    ]
    if spec.memory:
        held = "; ".join(register.summary() for register in spec.memory)
        paragraphs.append(
            f"Memory, in order: {held}. It belongs to the caller, who sets it at the start of "
            "each episode and updates it after every step. The guarantee depends on that."
        )
    paragraphs += caveats(spec)
    return [line for text in paragraphs for line in textwrap.wrap(harmless(text), 92)]


def caveats(spec: GridSpec) -> list[str]:
    """Warnings about the formulas that call the maths library."""
    return [
        f"The {what} uses {', '.join(program.inexact)}, whose last bit varies between maths "
        "libraries, so a state within rounding of a threshold may land on its other side."
        for what, program in (("transform", transform_of(spec)), ("rule", conditions_of(spec)))
        if program.inexact
    ]


def listing(values: Iterable[object]) -> str:
    """The entries of a table, indented and wrapped."""
    text = " ".join(f"{value!r}," for value in values)
    return textwrap.indent(re.sub(r"(.{1,92})(?: |$)", "\\1\n", text), "    ")
