"""Shields to test on, and the states at which two of them could disagree."""

import math
from pathlib import Path

import numpy as np
import pytest

from shieldgym import GridShield, TreeShield, Variable
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import Nodes
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the CAAP authors' shields are not in ../shared/data"
)


def action_sets(count):
    """``count`` different sets: the binary digits of 0, 1, 2, ..."""
    n_actions = max((count - 1).bit_length(), 2)
    return (np.arange(count)[:, None] >> np.arange(n_actions) & 1).astype(bool)


def frame_over(axes, n_actions=2, outside="unsafe", names=None, **rest):
    variables = tuple(map(Variable, names or [axis.name for axis in axes]))
    actions = Actions.named([f"a{i}" for i in range(n_actions)])
    return GridSpec(variables, actions, Grid(tuple(axes)), outside, **rest)


def grid_shield(labels, axes=None, **spec):
    """A grid whose edges, by default, are not round numbers."""
    labels = np.asarray(labels)
    axes = axes or [Axis(f"x{i}", -0.7, 1.9 + i, size) for i, size in enumerate(labels.shape)]
    sets = action_sets(max(int(labels.max()) + 1, 4))
    return GridShield(frame_over(axes, sets.shape[1], **spec), sets, labels)


def random_labels(rng, shape, n_labels=4):
    """Overlapping boxes and a slanted boundary: some structure, and some staircases."""
    slope = np.tensordot(rng.normal(size=len(shape)), np.indices(shape), 1)
    labels = (slope > np.median(slope)).astype(np.int64)
    for _ in range(rng.integers(1, 8) + n_labels // 2):
        box = tuple(slice(*sorted(np.add(rng.integers(0, n + 1, 2), [0, 1]))) for n in shape)
        labels[box] = rng.integers(n_labels)
    return labels


def random_grid(seed, longest=12):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, longest, rng.integers(1, 5)).tolist())
    labels = random_labels(rng, shape, rng.choice([2, 4, 40]))
    return grid_shield(labels, outside=["unsafe", "safe"][seed % 2])


def random_tree(seed, k=3, n_inner=40, bounded=False, n_labels=3, **spec):
    """Any tree: with tests that repeat, that decide nothing and that lie beyond the bounds."""
    rng = np.random.default_rng(seed)
    choices = np.append(rng.normal(size=max(n_inner // 4, 2)), [0.0, -1.0, 1.0])
    choices = np.append(choices, np.nextafter(choices[0], 9))
    count = 2 * n_inner + 1
    axis, low, high = np.full((3, count), -1)
    leaves = [0]
    for child in range(1, count, 2):
        node = leaves.pop(rng.integers(len(leaves)))
        axis[node], low[node], high[node] = rng.integers(k), child, child + 1
        leaves += [child, child + 1]
    nodes = Nodes(axis, rng.choice(choices, count), low, high, rng.integers(n_labels, size=count))
    bound = 1.0 if bounded else math.inf
    sets = action_sets(max(n_labels, 4))
    axes = [Axis(f"x{i}", -bound, bound, 1) for i in range(k)]
    return TreeShield(frame_over(axes, sets.shape[1], **spec), sets, nodes)


def chain(depth, k=1):
    """A tree that peels off one slab after another, turning through ``k`` axes."""
    node = np.arange(2 * depth + 1)
    inner = (node % 2 == 0) & (node < 2 * depth)
    step = node // 2
    nodes = Nodes(np.where(inner, step % k, -1), step + 0.5, node + 1, node + 2, step % 3)
    axes = [Axis(f"x{i}", -math.inf, math.inf, 1) for i in range(k)]
    return TreeShield(frame_over(axes), action_sets(4), nodes)


def telling_values(shield, index):
    """On one axis: every edge and threshold, its two neighbours, and values far outside."""
    marks = shield.spec.grid.axes[index].edges
    if isinstance(shield, TreeShield):
        marks = np.append(marks, shield.nodes.threshold[shield.nodes.axis == index])
    marks = np.unique(marks[np.isfinite(marks)])
    around = [marks, np.nextafter(marks, -np.inf), np.nextafter(marks, np.inf)]
    return np.concatenate([*around, (marks[1:] + marks[:-1]) / 2, [-1e300, 1e300]])


def telling_states(*shields, count=4000, special=(np.nan, np.inf, -np.inf)):
    """States in which each of those values meets random ones of the other axes."""
    rng = np.random.default_rng(0)
    spec = shields[0].spec
    columns = {name: rng.normal(size=5) for name in spec.names}
    for name in set(spec.names) & set(spec.grid.names):
        values = [telling_values(s, s.spec.grid.names.index(name)) for s in shields]
        columns[name] = np.unique(np.concatenate(values))
    count = max(count, 4 * max(map(len, columns.values())))
    states = np.column_stack([rng.permutation(np.resize(v, count)) for v in columns.values()])
    odd = states[: len(special) * len(columns)].copy()
    for row in range(len(odd)):
        odd[row, row % len(columns)] = special[row // len(columns)]
    return np.vstack([states, odd])


def assert_same_masks(first, second, **options):
    states = telling_states(first, second, **options)
    np.testing.assert_array_equal(first.mask(states), second.mask(states))
