"""`convert` writes a shield in any known file format, and reports whatever that would lose."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.runtime.files import PathLike, check_writable
from shieldgym.shields.base import Shield
from shieldgym.shields.compaction.compact import as_tree
from shieldgym.shields.compaction.equivalence import leaf_cells
from shieldgym.shields.compaction.explicit_bounds import with_bounds_tests
from shieldgym.shields.fixed_memory import snapshot
from shieldgym.shields.formats import foreign, gridshielding, stratetrees
from shieldgym.shields.formats.load import as_partition
from shieldgym.shields.formats.native import MAX_UNPACKED_BYTES
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.tree import TreeShield
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.grid_text import parse_grid

_SUFFIXES = {".zip": "gridshielding", ".tree.json": "stratetrees", ".json": "shieldgym"}


def format_for(path: PathLike, format: str | None = None) -> str:
    """The format that is asked for, or else the one that the file's name suggests."""
    if format is not None:
        return require_choice("format", format, _SUFFIXES.values())
    for suffix, name in _SUFFIXES.items():
        if Path(path).name.lower().endswith(suffix):
            return name
    raise ShieldGymError(
        f"Cannot tell the format from the name {path}. End it in {', '.join(_SUFFIXES)}, "
        "or give format= (--format)."
    )


def convert(
    shield: Shield | PathLike,
    path: PathLike,
    *,
    format: str | None = None,
    grid: str | None = None,
    lossy: bool = False,
    progress: bool = True,
) -> PartitionShield:
    """Write a shield as ``"shieldgym"``, ``"gridshielding"`` or ``"stratetrees"``.

    By default ``path`` decides: ``.json``, ``.zip`` or ``.tree.json``. What the format cannot
    hold, such as a transform or a memory, is an error, or with ``lossy`` a warning. ``grid``
    gives cells to a tree that has none, for a zip. Returns the grid or tree that was written.
    """
    format = format_for(path, format)
    check_writable(path)
    source = as_partition(shield, "convert")
    if grid is not None and (format != "gridshielding" or isinstance(source, GridShield)):
        raise ShieldGymError("grid= (--grid) is for writing a tree as a zip. Leave it out.")
    losses = foreign.losses_of(source.spec)
    if format == "shieldgym":
        source.save(path)
        return source
    source = snapshot(source, source.start_memory())
    if format == "stratetrees":
        foreign.accept_losses(losses, lossy, stratetrees.TOOL)
        tree = with_bounds_tests(as_tree(source, progress=progress))
        stratetrees.write(tree, path)
        return tree
    if isinstance(source, TreeShield):
        source = _on_cells(source, grid, losses)
    assert isinstance(source, GridShield)
    _require_finite(source.spec.grid)
    foreign.accept_losses(losses, lossy, gridshielding.TOOL)
    gridshielding.write(source, path)
    _warn_of_our_key(source)
    return source


def _warn_of_our_key(shield: GridShield) -> None:
    spec, unseen = shield.spec, []
    if spec.outside == "safe":
        unseen.append("every action is allowed outside the grid")
    if (state := foreign.state_names(spec)) != list(spec.grid.names):
        unseen.append(f"the axes ({', '.join(spec.grid.names)}) come from ({', '.join(state)})")
    if unseen:
        foreign.warn(f"Only shieldgym will read from the zip that {' and that '.join(unseen)}.")


def _require_finite(grid: Grid) -> None:
    for axis in grid.open_axes:
        raise ShieldGymError(
            f"A zip cannot hold the open axis {axis}. Compact the shield, and convert the tree "
            f"with a closed grid, as in grid='{axis.closed}' (--grid); or export it as code."
        )
    if not np.isfinite(grid.table[:, :2]).all():
        raise ShieldGymError(
            "A zip needs a finite grid, and this shield has no bounds. Give one with grid= "
            "(--grid), as in 'x[0,1]:100, y[0,2]:50'."
        )


def _on_cells(tree: TreeShield, text: str | None, losses: list[str]) -> GridShield:
    """The tree as a grid shield. Any answers that this changes are described in ``losses``."""
    spec = tree.spec
    if text is not None:
        tree = with_bounds_tests(tree)
        outputs = spec.transform.outputs if spec.transform else ()
        spec = replace(spec, grid=parse_grid(text, spec.variables + outputs))
        losses.append("what the tree allows beyond the given grid")
    grid, dtype = spec.grid, label_type(len(tree.action_sets))
    _require_finite(grid)
    if grid.n_cells * dtype.itemsize >= MAX_UNPACKED_BYTES:
        raise ShieldGymError(
            f"A zip of {grid.n_cells:,} cells is past the limit of {MAX_UNPACKED_BYTES >> 30} GiB "
            "unpacked. Keep the shield as a tree."
        )
    axes, thresholds = tree.nodes.axis.copy(), tree.nodes.threshold.copy()
    for index, name in enumerate(tree.spec.grid.names):
        tests = tree.nodes.axis == index
        if not tests.any():
            continue
        if name not in grid.names:
            raise ShieldGymError(f"The tree tests {name}, which the grid lacks. Add an axis.")
        axes[tests] = grid.names.index(name)
        axis = grid.axes[grid.names.index(name)]
        inside = thresholds[tests].clip(axis.low, axis.high)
        thresholds[tests] = _at_edges(inside, axis)
        if (thresholds[tests] != inside).any():
            where = "between whole values" if axis.integer else "within rounding of a cell's edge"
            losses.append(f"the tree's answers {where} of {name}")
    nodes = tree.nodes._replace(axis=axes, threshold=thresholds)
    labels = np.empty(grid.shape, dtype)
    for cells, label in leaf_cells(TreeShield(spec, tree.action_sets, nodes)):
        labels[cells] = label
    return GridShield(spec, tree.action_sets, labels)


def _at_edges(thresholds: Floats, axis: Axis) -> Floats:
    """The edge that each threshold stands for."""
    if axis.integer:
        return np.ceil(thresholds)
    edges: Floats = axis.edges[np.rint((thresholds - axis.low) / axis.granularity).astype(np.int64)]
    if (off := np.abs(edges - thresholds)).max() > gridshielding.ROUNDING * axis.granularity:
        raise ShieldGymError(
            f"The tree cuts {axis.name} at {thresholds[off.argmax()]:g}, inside a cell of {axis}. "
            "Give a grid (--grid) that has an edge at every threshold."
        )
    return edges
