"""`export`: write a shield as source that runs, or is read, without shieldgym."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted, require_choice
from shieldgym.runtime.files import PathLike, check_writable, write_text
from shieldgym.shields.base import Shield
from shieldgym.shields.compaction.compact import as_tree
from shieldgym.shields.exports.c_header import c_header
from shieldgym.shields.exports.comments import caveats
from shieldgym.shields.exports.dot_graph import dot_graph
from shieldgym.shields.exports.python_module import python_module
from shieldgym.shields.formats.load import as_partition

_SUFFIXES = {".h": "c", ".py": "python", ".dot": "dot", ".gv": "dot"}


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
    if format is None and (format := _SUFFIXES.get(Path(path).suffix.lower())) is None:
        raise ShieldGymError(
            f"Cannot tell the format from the name {path}. End it in .h, .py or .dot, "
            "or give format= (--format)."
        )
    require_choice("format", format, dict.fromkeys(_SUFFIXES.values()))
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ShieldGymError(
            f"{quoted(name)} cannot start a name in C. Use a letter, then up to 47 letters, "
            "digits and '_'."
        )
    check_writable(path)
    tree = as_tree(as_partition(shield, "export"), progress=progress)
    size = None
    if format == "c":
        text, size = c_header(tree, name)
    else:
        text = python_module(tree) if format == "python" else dot_graph(tree)
    write_text(path, text)
    for caveat in caveats(tree.spec) if format != "dot" else ():
        warnings.warn(caveat, ShieldGymWarning, stacklevel=2)
    return Exported(format, tree.n_leaves, tree.depth, size)
