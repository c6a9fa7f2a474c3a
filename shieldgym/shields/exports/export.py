"""`export`: write a shield as source that runs, or is read, without shieldgym."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted, require_choice
from shieldgym.runtime.files import PathLike, check_writable, write_text
from shieldgym.shields.base import Shield
from shieldgym.shields.compaction.compact import as_tree
from shieldgym.shields.exports.c_header import c_header
from shieldgym.shields.exports.comments import caveats
from shieldgym.shields.exports.dot_graph import dot_graph
from shieldgym.shields.exports.python_module import python_module
from shieldgym.shields.formats.load import as_partition
from shieldgym.shields.tree import TreeShield


class Format(NamedTuple):
    """One format that `export` writes."""

    suffixes: tuple[str, ...]
    source: Callable[[TreeShield, str], tuple[str, int | None]]
    """From a tree and the prefix of its names, to the text and the bytes that its tables take."""
    is_code: bool
    """Whether the result runs, so that the rounding of its functions matters."""


FORMATS = {
    "c": Format((".h",), c_header, is_code=True),
    "python": Format((".py",), lambda tree, _: (python_module(tree), None), is_code=True),
    "dot": Format((".dot", ".gv"), lambda tree, _: (dot_graph(tree), None), is_code=False),
}


@dataclass(frozen=True)
class Exported:
    """What `export` wrote."""

    format: str
    n_leaves: int
    depth: int
    table_bytes: int | None
    """For C, the constant data on the target."""


def export(
    shield: Shield | PathLike,
    path: PathLike,
    *,
    format: str | None = None,
    name: str = "shield",
    progress: bool = True,
) -> Exported:
    """Write a shield as a ``"c"`` header, a ``"python"`` module or a ``"dot"`` graph.

    By default ``path`` decides: ``.h``, ``.py`` or ``.dot``. A grid is compacted first. Every name
    in a C header starts with ``name``, so that one program can hold several shields. The code
    of a shield with memory also has ``start_memory`` and ``next_memory``.
    """
    by_suffix = {suffix: key for key, known in FORMATS.items() for suffix in known.suffixes}
    if format is None and (format := by_suffix.get(Path(path).suffix.lower())) is None:
        raise ShieldGymError(
            f"Cannot tell the format from the name {path}. End it in {', '.join(by_suffix)}, "
            "or give format= (--format)."
        )
    chosen = FORMATS[require_choice("format", format, FORMATS)]
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ShieldGymError(
            f"{quoted(name)} cannot start a name in C. Use a letter, then up to 47 letters, "
            "digits and '_'."
        )
    check_writable(path)
    tree = as_tree(as_partition(shield, "export"), progress=progress)
    text, size = chosen.source(tree, name)
    write_text(path, text)
    for caveat in caveats(tree.spec) if chosen.is_code else ():
        warnings.warn(caveat, ShieldGymWarning, stacklevel=2)
    return Exported(format, tree.n_leaves, tree.depth, size)
