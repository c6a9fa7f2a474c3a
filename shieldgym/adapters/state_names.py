"""Names for the numbers in a state, which are those that the environment's author gave them."""

import contextlib
import difflib
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.foreign import original
from shieldgym.adapters.paths import Segment, is_numbers, numbers_within, segments, value_at
from shieldgym.adapters.private_copy import private_copy
from shieldgym.models.compiled import CompiledModel
from shieldgym.spec.variables import RESERVED, Variable

_REFERENCE = re.compile(
    r"""'[^']*'|"[^"]*"|[0-9.]+(?:[eE][-+]?[0-9]+)?"""
    r"""|([^\W\d]\w*(?:\.[^\W\d]\w*|\[\s*(?:[0-9]+(?:\s*,\s*[0-9]+)*|'[^']*'|"[^"]*")\s*\])*)(\s*\()?"""
)
_WORDS = RESERVED | {"action", "info", "pi", "implies", "imply"}


def references(rule: object, known: Collection[str]) -> list[str]:
    """What a rule names, as it is typed, apart from its own words and the ``known`` names."""
    found = _REFERENCE.findall(rule) if isinstance(rule, str) else []
    paths = [re.sub(r"\s*,\s*", "][", text) for text, is_call in found if text and not is_call]
    paths = [re.sub(r"\[\s*([0-9]+)\s*\]", r"[\1]", path) for path in paths]
    return [
        path
        for path in dict.fromkeys(paths)
        if segments(path)[0].key not in _WORDS and path.rpartition(".")[2] not in known
    ]


def resolve(reference: str, root: Any, numbers: Collection[str]) -> str | None:
    """The path to the value that a rule means. ``numbers`` are the paths of `numbers_within`.

    A name may leave out leading underscores, and the objects on its way if that is unambiguous.
    An entry of an array gives the path of the whole array.
    """
    if path := _followed(segments(reference), root):
        return path
    typed = _words(reference)
    for length in range(len(typed), 0, -1):
        ends = [path for path in numbers if _words(path)[-length:] == typed[:length]]
        if len(ends) == 1:
            return ends[0]
        if ends or not typed[length - 1].isdigit():
            break
    return None


def _followed(typed: Sequence[Segment], value: Any) -> str | None:
    path = ""
    for key, is_attribute in typed:
        if is_numbers(value):
            break
        options = [Segment(key, False)]
        if is_attribute:
            options = [Segment(key, True), Segment(f"_{key}", True), *options]
        for segment in options:
            with contextlib.suppress(Exception):  # A property may raise anything.
                value, path = segment.of(value), f"{path}{segment}"
                break
        else:
            return None
    return path[1:] if is_numbers(value) else None


def variables_at(paths: Sequence[str], root: Any, taken: Collection[str] = ()) -> list[Variable]:
    """A variable for each number at the paths: ``x`` for ``_x``, and ``pos_0`` for ``pos[0]``.

    Each name is as short as it can be without being that of another path, or one that is ``taken``.
    """
    words, names, variables = [*map(_words, paths)], {*taken, *RESERVED}, []
    for path, own in zip(paths, words, strict=True):
        ends = [own[-length:] for length in range(1, len(own) + 1)]
        unique = (
            end
            for end in ends
            if not end[0][0].isdigit() and sum(other[-len(end) :] == end for other in words) == 1
        )
        stem, value = "_".join(next(unique, own)), np.asarray(value_at(path, root))
        for index in np.ndindex(value.shape if value.size > 1 else ()):
            name = "_".join([stem, *map(str, index)])
            while name in names or not name.isidentifier():
                name = f"{name}_" if name.isidentifier() else f"v{name}"
            names.add(name)
            is_truth = value.dtype.kind == "b"
            variables.append(Variable.integer(name, 0, 1) if is_truth else Variable(name))
    return variables


def nearest_numbers(name: str, core: Any) -> str:
    """A sentence with the environment's numbers whose names are nearest, and their values."""
    numbers: dict[str, Any] = {}
    with contextlib.suppress(Exception):  # The message stands without them.
        if not isinstance(core, CompiledModel):
            twin = private_copy(core)
            with generators.seeded(generators.find_generators(twin), [0]):
                twin.reset(seed=0)
            numbers = numbers_within(original(twin))

    def likeness(path: str) -> float:
        return difflib.SequenceMatcher(None, name.lower(), _words(path)[-1].lower()).ratio()

    shown = [
        f"{path} = {np.array2string(np.asarray(numbers[path]), precision=4, threshold=6)}"
        for path in sorted(numbers, key=likeness, reverse=True)[:4]
    ]
    return f" After a reset, the nearest numbers are {'; '.join(shown)}." if shown else ""


def mended_rule(rule: str, unknown: str, names: Sequence[str]) -> str:
    """The rule with the variable whose name is nearest in place of an unknown one."""
    nearest = difflib.get_close_matches(unknown, names, n=1, cutoff=0)

    def mended(match: re.Match[str]) -> str:
        is_unknown = match[1] and unknown in (match[1], match[1].rpartition(".")[2])
        return nearest[0] if nearest and is_unknown else match[0]

    return _REFERENCE.sub(mended, rule)


def _words(path: str) -> list[str]:
    return [re.sub(r"\W", "_", str(key)).lstrip("_") or "_" for key, _ in segments(path)]
