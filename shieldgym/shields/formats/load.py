"""Opens a shield file of any known format. The content decides which, and not the name."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from shieldgym.errors import ShieldGymError, quoted, require_choice
from shieldgym.runtime.files import PathLike, decode_text, parse_json, read_bytes
from shieldgym.shields.base import Shield
from shieldgym.shields.formats import foreign, gridshielding, native, stratetrees
from shieldgym.shields.formats.deep_json import parse_deep_json
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.product import ProductShield
from shieldgym.spec.grid import Grid

ActionSets = PathLike | Mapping[Any, Sequence[bool]] | Sequence[Sequence[bool]]


def load(
    path: PathLike, *, outside: str | None = None, action_sets: ActionSets | None = None
) -> Shield:
    """Read a shield: ours, a GridShielding.jl zip or a stratetrees tree.

    The options supply what another tool's file does not say. A default that is used is warned of.

    ``outside`` is what holds beyond the grid: ``"unsafe"`` (the default) allows nothing and
    ``"safe"`` everything. A tree has no grid, but takes that of a zip in ``action_sets`` if
    ``outside`` is given.

    ``action_sets`` says what the ids in a tree's leaves mean: the zip that the tree was made from,
    or a map from each id to a bool per action (a dict, a list, JSON text or a JSON file), or
    ``"single"`` (the default) if a leaf names the one action that it allows.
    """
    if not isinstance(path, str | os.PathLike):
        raise ShieldGymError(f"Expected a shield's path, not {quoted(path)}.")
    if outside is not None:
        require_choice("rule for outside the grid", outside, ("safe", "unsafe"))
    shield = from_bytes(read_bytes(path), path, outside, action_sets)
    if isinstance(shield, PartitionShield) and outside not in (None, shield.spec.outside):
        foreign.warn(
            f"{path} itself says that it is {shield.spec.outside} outside its grid, so "
            f"outside={outside!r} (--outside) is not used."
        )
    return shield


def as_shield(shield: Shield | PathLike) -> Shield:
    """Return a shield as it is, or load it from a path."""
    if isinstance(shield, dict) and native.is_native(shield):
        with _naming("the shield in the spec"):
            return native.from_document(shield)
    return shield if isinstance(shield, Shield) else load(shield)


def as_partition(shield: Shield | PathLike, purpose: str) -> PartitionShield:
    """`as_shield`, for a ``purpose`` that needs the regions of a grid or a tree."""
    found = as_shield(shield)
    if isinstance(found, ProductShield):
        raise ShieldGymError(
            f"Cannot {purpose} a ProductShield, since it has a grid for each part, and this needs "
            "a single one. Each of its `parts` is a grid shield or a tree over its own variables. "
            "For one grid over all of them, name its axes in `grid` when you synthesise."
        )
    if not isinstance(found, PartitionShield):
        raise ShieldGymError(
            f"Cannot {purpose} a {type(found).__name__}, since it has no grid. Give a grid shield "
            "or a tree."
        )
    return found


def from_bytes(
    data: bytes, source: object, outside: str | None = None, action_sets: ActionSets | None = None
) -> Shield:
    """`load`, for the content of a file that errors call ``source``."""
    if gridshielding.is_zip(data):
        with _naming(source):
            return gridshielding.read(data, outside)
    document = parse_deep_json(decode_text(data, source), source)
    if native.is_native(document):
        with _naming(source):
            return native.from_document(document)
    if not stratetrees.is_tree(document):
        raise ShieldGymError(
            f"{source} is not a shield file. Known are shieldgym's JSON, {gridshielding.TOOL}'s "
            f"zip and {stratetrees.TOOL}' JSON."
        )
    ids, grid = _id_map(action_sets)
    with _naming(source):
        tree = stratetrees.read(document, ids, outside or "unsafe", grid if outside else None)
    if outside and not grid and foreign.OUR_KEY not in document:
        foreign.warn(
            f"{source} has no bounds, so no finite state is outside them. To take them from the "
            "zip that it was made from, give that as action_sets= (--action-sets)."
        )
    return tree


@contextlib.contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except ShieldGymError as error:
        raise ShieldGymError(f"Cannot load {source}: {error}") from None
    except RecursionError:
        raise ShieldGymError(f"Cannot load {source}: a value is nested too deeply.") from None


def _id_map(given: ActionSets | None) -> tuple[foreign.IdMap | str | None, Grid | None]:
    """Read the option ``action_sets``. If it names a zip, also return the zip's grid."""
    if given is None or (isinstance(given, str) and given == stratetrees.SINGLE):
        return given, None
    entries: object = given
    with _naming("the action sets"):
        if isinstance(given, str) and given.lstrip().startswith(("{", "[")):
            entries = parse_json(given, "The text")
        elif isinstance(given, str | os.PathLike):
            data = read_bytes(given)
            if gridshielding.is_zip(data):
                about = gridshielding.describe(data)
                return about.ids, about.grid
            entries = parse_json(decode_text(data, given), given)
        if isinstance(entries, np.ndarray):
            entries = entries.tolist()
        if isinstance(entries, Mapping):
            entries = entries.get("id_to_actionset", entries)
        if isinstance(entries, list | tuple):
            entries = dict(enumerate(entries))
        if not isinstance(entries, Mapping):
            raise ShieldGymError(f"Map each id to a list of bools, not as in {quoted(entries)}.")
        return foreign.read_id_map(dict(entries)), None
