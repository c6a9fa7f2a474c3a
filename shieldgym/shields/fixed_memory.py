"""Turns a shield with memory into one without, by fixing its memory at one value."""

from dataclasses import replace

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.tree import Nodes, TreeShield
from shieldgym.spec.grid import Grid


def snapshot(shield: PartitionShield, memory: Floats) -> PartitionShield:
    """What the shield allows at this memory, exactly so within the grid's bounds.

    The result can be drawn or stored, but it cannot keep a run safe.
    """
    spec = shield.spec
    if not spec.memory:
        return shield
    values = dict(zip((register.name for register in spec.memory), memory.tolist(), strict=True))
    fixed = [values.get(name) for name in spec.grid.names]
    grid = Grid(tuple(axis for axis in spec.grid.axes if axis.name not in values))
    plain = replace(spec, grid=grid, memory=(), safe=None)
    sets, merged = np.unique(shield.masks_with(memory)[:-2], axis=0, return_inverse=True)
    merged = merged.reshape(-1).astype(label_type(len(sets)))
    if isinstance(shield, GridShield):
        cells = tuple(slice(None) if value is None else int(value) for value in fixed)
        return GridShield(plain, sets, merged[shield.labels[cells]])
    assert isinstance(shield, TreeShield)
    nodes = _without_tests(shield.nodes, fixed)
    return TreeShield(plain, sets, nodes._replace(label=merged[nodes.label]))


def memory_in_words(shield: PartitionShield, memory: Floats) -> str:
    pairs = zip(shield.spec.memory, memory.tolist(), strict=True)
    return "; ".join(register.describe(value) for register, value in pairs)


def _without_tests(nodes: Nodes, fixed: list[float | None]) -> Nodes:
    """The tree without the ``fixed`` axes. Each test of one is replaced by the branch it takes."""
    axis, threshold, low, high, _ = (column.tolist() for column in nodes)
    kept, lows = [0], []
    for place, node in enumerate(kept):
        while axis[node] >= 0 and (value := fixed[axis[node]]) is not None:
            node = kept[place] = low[node] if value < threshold[node] else high[node]
        lows.append(len(kept))
        kept += [low[node], high[node]] if axis[node] >= 0 else []
    renumbered = np.append(np.cumsum([value is None for value in fixed]) - 1, -1)
    children = np.array(lows), np.array(lows) + 1
    return Nodes(renumbered[nodes.axis[kept]], nodes.threshold[kept], *children, nodes.label[kept])
