"""`compact` turns a grid or a tree into a small, exactly equivalent tree."""

import contextlib
from numbers import Real
from typing import Any

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, quoted, require_choice, require_count
from shieldgym.runtime.compile_ahead import compiling_ahead
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.progress import Progress
from shieldgym.shields.base import Shield
from shieldgym.shields.compaction.bounds import BoundsMatrix
from shieldgym.shields.compaction.caap import caap
from shieldgym.shields.compaction.equivalence import agree
from shieldgym.shields.compaction.levelling import levelled
from shieldgym.shields.compaction.partitions import Tree
from shieldgym.shields.compaction.search import best_tree, rehearse
from shieldgym.shields.formats.load import as_partition, as_shield
from shieldgym.shields.grid import GridShield
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.product import REGIONS, ProductShield
from shieldgym.shields.tree import TreeShield

METHODS = ("best", "caap")
MAX_EFFORT = 1000


def compact(
    shield: Shield | PathLike,
    *,
    method: str = "best",
    seed: int = 0,
    effort: float = 1.0,
    progress: bool = True,
) -> Any:
    """Shrink a grid or a tree to a tree that allows the same actions in every state.

    ``method="caap"`` is the paper's algorithm. ``"best"`` goes on to search for a smaller tree,
    for a time in proportion to ``effort``. The result's ``provenance["compaction"]`` has
    CAAP's ``regions``, the ``leaves``, and whether the tree is proven ``minimal``. The same
    arguments give the same tree, which is checked against ``shield`` before it is returned.

    Of a `ProductShield` it makes the product of its parts' trees.
    """
    require_choice("compaction method", method, METHODS)
    seed = require_count("seed", seed, least=0)
    if isinstance(effort, bool) or not isinstance(effort, Real) or not 0 < effort <= MAX_EFFORT:
        raise ShieldGymError(
            f"effort must be a number above 0 and at most {MAX_EFFORT}, not {quoted(effort)}."
        )
    if isinstance(shield := as_shield(shield), ProductShield):
        options = {"method": method, "seed": seed, "effort": effort, "progress": progress}
        return _part_by_part(shield, options)
    original = as_partition(shield, "compact")
    assert isinstance(original, GridShield | TreeShield)
    matrix, source = _in_index_space(original)
    with Progress(show=progress):
        with compiling_ahead(rehearse) if method == "best" else contextlib.nullcontext():
            coarsened = caap(source, matrix.shape, seed, progress)
        tree, minimal = coarsened.tree, coarsened.tree.n_leaves == 1
        record: dict[str, Any] = {"method": method, "seed": seed}
        record |= {"regions": len(coarsened.regions.label), "applications": coarsened.applications}
        if method == "best":
            record |= {"effort": float(effort), "caap_leaves": tree.n_leaves}
            tree, minimal = best_tree(coarsened, float(effort), seed, progress)
            tree = levelled(tree, matrix.shape, progress)
    record |= {"leaves": tree.n_leaves, "minimal": minimal}
    spec = original.spec.noting(compaction=record)
    result = TreeShield(spec, original.action_sets, matrix.to_nodes(tree))
    if not agree(original, result):
        raise AssertionError("The compact tree differs from its shield. Please report this bug.")
    return result


def as_tree(shield: PartitionShield, method: str = "best", progress: bool = False) -> TreeShield:
    """Return a tree unchanged, or compact a grid."""
    if isinstance(shield, TreeShield):
        return shield
    tree: TreeShield = compact(shield, method=method, progress=progress)
    return tree


def _part_by_part(product: ProductShield, options: dict[str, Any]) -> ProductShield:
    """Parts that differ only in their names are compacted once."""
    known: dict[str, TreeShield] = {}
    trees = []
    for part in product.parts:
        document = part.document()
        axes = [axis | {"name": ""} for axis in document["axes"]]
        key = repr([axes, *map(document.get, ("action_sets", "memory", *REGIONS))])
        if key not in known:
            known[key] = compact(part, **options)
        record = known[key].spec.provenance.compaction
        trees.append(known[key].with_spec(part.spec.noting(compaction=record)))
    return product.with_parts(trees)


def _in_index_space(shield: GridShield | TreeShield) -> tuple[BoundsMatrix, Ints | Tree]:
    # Labels that mean the same become one, or their regions could not merge.
    seen: dict[bytes, int] = {}
    first = [seen.setdefault(key, label) for label, key in enumerate(shield.label_keys)]
    if isinstance(shield, TreeShield):
        nodes = shield.nodes._replace(label=np.array(first)[shield.nodes.label])
        matrix = BoundsMatrix.of_tree(nodes, shield.spec.grid)
        return matrix, matrix.to_tree(nodes)
    labels = shield.labels
    if len(seen) < len(first):
        labels = np.array(first, labels.dtype)[labels]
    return BoundsMatrix(shield.edges), labels
