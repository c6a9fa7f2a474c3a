"""stratetrees' tree JSON. Its nodes go low when value <= bound, and ours when value < threshold.

No float lies between a bound and the next one up, so that next one is the exact threshold.
"""

import json
import math
from typing import Any

import numpy as np

from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.runtime.files import PathLike, write_text
from shieldgym.shields.formats import foreign
from shieldgym.shields.formats.fields import field, typed
from shieldgym.shields.provenance import Provenance
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import Nodes, TreeShield
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.variables import Variable

TOOL = "stratetrees"
SINGLE = "single"
"""As ``action_sets``: each leaf names the one action that it allows."""


def is_tree(document: object) -> bool:
    """Whether parsed JSON looks like this format."""
    return isinstance(document, dict) and "root" in document


def read(
    document: dict[str, Any], ids: foreign.IdMap | str | None, outside: str, grid: Grid | None
) -> TreeShield:
    """Read a tree. It has no bounds unless ``grid`` gives some, beyond which ``outside`` holds."""
    names = foreign.read_names(document, "variables")
    rows, leaf_ids = _rows(field(document, "root", dict), names)
    if "id_to_actionset" in document:
        if ids is not None:
            foreign.warn("The tree has action sets of its own, so the given ones are not used.")
        ids = foreign.read_id_map(field(document, "id_to_actionset", dict))
    count = ids.action_sets.shape[1] if isinstance(ids, foreign.IdMap) else None
    ours = field(document, foreign.OUR_KEY, dict) if foreign.OUR_KEY in document else {}
    actions = foreign.read_actions(ours if "actions" in ours else document, count)
    id_map = ids if isinstance(ids, foreign.IdMap) else _single_actions(actions, leaf_ids)
    if missing := [name for name in leaf_ids if name not in id_map.label_of]:
        raise ShieldGymError(
            f"A leaf has the id {quoted(missing[0])}, which the action sets lack. "
            "Check that they belong to this tree."
        )
    variable, threshold, low, high, leaf_id = map(np.array, zip(*rows, strict=True))
    tested = [names[index] for index in np.unique(variable[variable >= 0])]
    axes = {axis.name: axis for axis in grid.axes} if grid else {}
    for name in tested or names[:1]:
        axes.setdefault(name, Axis(name, -math.inf, math.inf, 1))
    spec = GridSpec(
        tuple(map(Variable, names)),
        actions,
        Grid(tuple(axes.values())),
        foreign.recorded_outside(document) or outside,
        provenance=Provenance(imported_from=TOOL),
    )
    place = {name: index for index, name in enumerate(axes)}
    axis = np.array([*(place.get(name, -1) for name in names), -1])[variable]
    label = np.array([id_map.label_of[name] for name in leaf_ids])[leaf_id]
    shield = TreeShield(spec, id_map.action_sets, Nodes(axis, threshold, low, high, label))
    if ids is None:
        foreign.warn(
            f"A {TOOL} file does not say what its leaves mean, so each allows only the action "
            f"that it names. Confirm with action_sets='{SINGLE}', or give the action sets "
            "(--action-sets)."
        )
    return shield


def _rows(root: dict[str, Any], names: list[str]) -> tuple[list[list[Any]], list[str]]:
    """The nodes level by level, as [variable, threshold, low, high, leaf id], and those ids."""
    index_of = {name: index for index, name in enumerate(names)}
    leaf_ids: dict[str, int] = {}
    rows: list[list[Any]] = []
    nodes = [root]
    for node in nodes:
        if "action" in node and "var" in node:
            raise ShieldGymError("A node has both 'action' and 'var'. It is a leaf or a test.")
        if "action" in node:
            name = foreign.read_id(node["action"], "A leaf's 'action'")
            rows.append([-1, 0.0, -1, -1, leaf_ids.setdefault(name, len(leaf_ids))])
            continue
        name = field(node, "var", str)
        if name not in index_of:
            raise unknown("variable in a node", name, [known[:60] for known in names[:100]])
        threshold = math.nextafter(field(node, "bound", float), math.inf)
        rows.append([index_of[name], threshold, len(nodes), len(nodes) + 1, 0])
        nodes += [field(node, "low", dict), field(node, "high", dict)]
    return rows, list(leaf_ids)


def _single_actions(actions: Actions, leaf_ids: list[str]) -> foreign.IdMap:
    if others := sorted(set(leaf_ids) - set(actions.names)):
        raise ShieldGymError(
            f"The leaf id {quoted(others[0])} is not one of the file's actions, so the ids stand "
            "for sets of actions that the file does not give. Give them with action_sets= "
            "(--action-sets): the GridShielding.jl zip that the tree was made from, or JSON such "
            """as '{"0": [false, false], "1": [false, true]}'."""
        )
    label_of = {name: label for label, name in enumerate(actions.names)}
    return foreign.IdMap(label_of, np.eye(len(actions), dtype=bool))


def write(tree: TreeShield, path: PathLike) -> None:
    """Write a tree whose bounds, if it had any, are among its tests."""
    spec = tree.spec
    actions = foreign.action_list(spec.actions)
    ours: dict[str, Any] = {"out_of_bounds": spec.outside}
    if any(isinstance(action, str) for action in actions):  # Its loader takes only whole numbers.
        actions, ours["actions"] = list(range(len(actions))), actions
    head = {
        "variables": foreign.state_names(spec),
        "actions": actions,
        "id_to_actionset": foreign.id_map_of(tree),
        foreign.OUR_KEY: ours,
    }
    names = [json.dumps(name) for name in spec.grid.names]
    rows = tree.nodes.rows()
    parts = [json.dumps(head).removesuffix("}"), ', "root": ']
    pending: list[int | str] = ["}\n", 0]
    while pending:
        entry = pending.pop()
        if isinstance(entry, str):
            parts.append(entry)
            continue
        axis, threshold, low, high, label = rows[entry]
        if axis < 0:
            parts.append(f'{{"action": {label}}}')
        else:
            bound = typed(math.nextafter(threshold, -math.inf), float, "A bound")
            parts.append(f'\n{{"var": {names[axis]}, "bound": {bound!r}, "low": ')
            pending += ["}", high, ', "high": ', low]
    write_text(path, "".join(parts))
