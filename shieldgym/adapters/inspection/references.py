"""Everything that a step can reach, and the path by which each value is found again.

A path is a tuple of labels. A label is an attribute's name, an index such as ``[0]``, or a
description in angle brackets, such as ``<global GRAVITY>``. A path holds no address, so it leads to
the corresponding value in a copy of the environment, or in another process.
"""

import collections
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym

from shieldgym.adapters.inspection.values import holds_objects
from shieldgym.tracing.slots import (
    ABSENT,
    CONSTANTS,
    Slot,
    attributes,
    cached_results,
    is_library,
    is_own_class,
    is_own_function,
)

Path = tuple[str, ...]

_MOST_REFERENCES, _MOST_ROUTES = 4000, 3
_BOOKKEEPING = {"_np_random", "_np_random_seed", "spec", "metadata", "_abc_impl", "_saved_kwargs"}
_BOOKKEEPING |= {"_cached_spec", "_ezpickle_args", "_ezpickle_kwargs"}
_NOT_IN_A_STEP = {"__init__", "__post_init__", "__new__", "__del__", "__repr__", "__str__"}
_NOT_IN_A_STEP |= {"__getstate__", "__setstate__", "__deepcopy__", "__annotate_func__"}


class Reference(NamedTuple):
    """How one object holds another."""

    label: str
    value: Any
    read: Callable[[], Any]
    """Reads the reference again. It gives the same object for as long as nothing rebinds it."""
    slot: Slot | None = None
    """None for a part of a value, such as an entry of a list."""
    kind: str = "part"
    """``attribute``, ``member`` (of a class), ``global``, ``captured`` or ``part``."""


class Found(NamedTuple):
    path: Path
    holder: Any
    reference: Reference


class Reach:
    """The references that lead on from some ``roots``, if a call begins at the names ``entries``.

    Methods and globals count only if code that is reached names them. ``keep`` may narrow or widen
    that: it is given each reference, and whether its name is in the code. A path that meets one of
    the ``anchors`` starts again from that anchor's own path.
    """

    def __init__(
        self,
        roots: Iterable[tuple[Path, Any]],
        entries: Iterable[str] = ("step",),
        keep: Callable[[Found, bool], bool] | None = None,
        skipped: Collection[str] = ("render",),
        anchors: Iterable[tuple[Path, Any]] = (),
    ) -> None:
        self._anchors = {id(anchor): path for path, anchor in anchors}
        self.roots, self.names = list(roots), set(entries)
        self._keep, self._skipped = keep or (lambda found, named: named), skipped
        self.is_complete = True
        """False if there were too many references to follow."""
        known = -1
        while known < len(self.names):
            known, self.found = len(self.names), list(self.walk(self.roots))
            values = [root for _, root in self.roots] + [f.reference.value for f in self.found]
            self.functions = list(dict.fromkeys(filter(is_own_function, values)))
            self.names.update(*(names_in(function.__code__) for function in self.functions))

    def walk(self, roots: Iterable[tuple[Path, Any]]) -> Iterator[Found]:
        """The references from these roots as they are now, the nearest first."""
        pending = [(path, root, [id(root)]) for path, root in roots]
        routes = collections.Counter({id(root): _MOST_ROUTES for _, root, _ in pending})
        count = 0
        for path, holder, above in pending:
            for reference in references(holder, self.names):
                found, value = Found((*path, reference.label), holder, reference), reference.value
                if reference.slot is not None:
                    name = reference.slot.name
                    named = name in self.names or name[:2] == "__" or reference.kind == "captured"
                    if name in self._skipped or not self._keep(found, named):
                        continue
                if (count := count + 1) > _MOST_REFERENCES:
                    self.is_complete = False
                    return
                yield found
                if not isinstance(value, CONSTANTS) and id(value) not in above:
                    routes[id(value)] += 1
                    if routes[id(value)] <= _MOST_ROUTES:
                        pending.append(
                            (self._anchors.get(id(value), found.path), value, [*above, id(value)])
                        )


def follow(holder: Any, label: str) -> Reference | None:
    """The reference with this label, if there is one. A wrapper's recorder of steps is none."""
    names, kind = {label.strip("<>").rpartition(" ")[2]}, type(holder)
    if label.startswith("<class "):
        bases = (holder if isinstance(holder, type) else kind).__mro__
        return next((_part(label, base) for base in bases if base.__name__ in names), None)
    if isinstance(holder, tuple) and label in getattr(holder, "_fields", ()):
        return _attribute(holder, label, getattr(holder, label))
    if is_instance(holder) and label in getattr(holder, "__dict__", ()):
        value = vars(holder)[label]
        if type(value) is MethodType and str(value.__module__).startswith("shieldgym.wrappers"):
            return next((x for x in _members(kind, holder, names, ()) if x.label == label), None)
        return _attribute(holder, label, value)
    return next((own for own in references(holder, names) if own.label == label), None)


def is_instance(value: Any) -> bool:
    """Whether it is an object whose attributes are looked into."""
    return isinstance(value, gym.Env | SimpleNamespace) or is_own_class(type(value))


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> frozenset[str]:
    """The names that code uses. Its strings count too, since `getattr` takes those."""
    names = set(code.co_names)
    for constant in code.co_consts:
        for part in constant if isinstance(constant, tuple) else (constant,):
            if isinstance(part, CodeType):
                names |= names_in(part)
            elif isinstance(part, str):
                names.update(filter(str.isidentifier, part.split(".")))
    return frozenset(names)


def references(value: Any, names: Collection[str]) -> Iterator[Reference]:
    """What a value holds. Of a module's or a class's many names, only ``names`` are looked up."""
    if isinstance(value, dict | list | tuple | collections.deque):
        yield from _entries(value)
    if isinstance(value, type):
        yield from _members(value, value, names, ())
    elif isinstance(value, FunctionType):
        yield from _of_function(value) if is_own_function(value) else ()
    elif isinstance(value, ModuleType):
        if _is_own_module(value):
            yield from _globals(vars(value), names, "{}")
    elif is_instance(value):
        held = {} if isinstance(value, tuple) else attributes(value)
        for name, part in held.items():
            if name not in _BOOKKEEPING:
                yield _attribute(value, name, part)
        yield from _members(type(value), value, names, held)
        yield from _metadata(value, names) if isinstance(value, gym.Env) else ()
    else:
        yield from _of_callable(value)


def _attribute(holder: Any, name: str, value: Any) -> Reference:
    read = functools.partial(getattr, holder, name, ABSENT)
    return Reference(name, value, read, Slot(id(holder), name), "attribute")


def _metadata(env: Any, names: Collection[str]) -> Iterator[Reference]:
    """Only its numbers, such as ``render_fps``, since Gymnasium itself adds other entries."""
    for name, value in env.metadata.items():
        if name in names and isinstance(value, int | float):
            read = functools.partial(lambda name: env.metadata.get(name), name)
            yield Reference(
                f"<metadata {name}>", value, read, Slot(id(env.metadata), name), "member"
            )


def _part(label: str, value: Any) -> Reference:
    return Reference(label, value, lambda: value)


def _entries(container: Any) -> Iterator[Reference]:
    if not holds_objects(container):
        return
    keys = container if isinstance(container, dict) else range(len(container))
    for place, key in enumerate(keys):
        if holds_objects(entry := container[key]):
            label = f"[{key!r}]" if isinstance(key, CONSTANTS) else f"[#{place}]"
            get = dict.get if isinstance(container, dict) else operator.getitem
            yield Reference(label, entry, functools.partial(get, container, key))


def _members(
    kind: type, holder: Any, names: Collection[str], hidden: Collection[str]
) -> Iterator[Reference]:
    """What a class gives to ``holder``. An overridden member is reached by way of its class."""
    taken = set(hidden)
    for base in kind.__mro__:
        own, overridden = is_own_class(base), False
        for name, member in vars(base).items() if own else ():
            operator_method = name[:2] == "__" and isinstance(member, FunctionType)
            if name in _BOOKKEEPING or name in _NOT_IN_A_STEP or inspect.ismemberdescriptor(member):
                continue
            if operator_method or (name in names and name[:2] != "__"):
                if name in taken:
                    overridden |= name not in hidden or hasattr(type(member), "__get__")
                    continue
                read = functools.partial(_member_now, holder, name)
                yield Reference(name, member, read, Slot(id(base), name), "member")
        if overridden or (own and base.__name__ in names and base is not holder):
            yield _part(f"<class {base.__name__}>", base)
        taken.update(vars(base))


def _member_now(holder: Any, name: str) -> Any:
    """As `getattr`, but no property is run."""
    if isinstance(holder, type):
        return getattr(holder, name, ABSENT)
    own = getattr(holder, "__dict__", {})
    return own[name] if name in own else getattr(type(holder), name, ABSENT)


def _globals(scope: Mapping[str, Any], names: Collection[str], label: str) -> Iterator[Reference]:
    for name in sorted(scope.keys() & names):
        value = scope[name]
        if name[:2] != "__" and (_is_own_module(value) or not isinstance(value, ModuleType)):
            read = functools.partial(scope.get, name)
            yield Reference(label.format(name), value, read, Slot(id(scope), name), "global")


def _is_own_module(value: Any) -> bool:
    if not isinstance(value, ModuleType):
        return False
    return not (is_library(value.__name__) or value.__name__.startswith("gymnasium"))


def _of_function(function: FunctionType) -> Iterator[Reference]:
    code = function.__code__
    yield from _globals(function.__globals__, names_in(code), "<global {}>")
    for name in code.co_names:  # It may import a module for itself.
        if name not in function.__globals__ and _is_own_module(sys.modules.get(name)):
            yield _part(f"<module {name}>", sys.modules[name])
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name != "__class__" and (value := _contents(cell)) is not ABSENT:
            read = functools.partial(_contents, cell)
            yield Reference(f"<captured {name}>", value, read, Slot(id(cell), name), "captured")
    for name, attribute in (("defaults", "__defaults__"), ("options", "__kwdefaults__")):
        if given := getattr(function, attribute):
            read = functools.partial(getattr, function, attribute)
            yield Reference(f"<{name}>", given, read, Slot(id(function), name), "captured")
    for name, value in vars(function).items():
        if name[:2] != "__":
            yield _attribute(function, name, value)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return ABSENT


def _of_callable(value: Any) -> Iterator[Reference]:
    """The parts of the standard library's wrappers around functions."""
    parts: tuple[str, ...] = ()
    if isinstance(value, MethodType):
        parts = "__func__", "__self__"
    elif isinstance(value, staticmethod | classmethod):
        parts = ("__func__",)
    elif isinstance(value, property):
        parts = "fget", "fset"
    elif isinstance(value, functools.cached_property):
        parts = ("func",)
    elif isinstance(value, functools.partial):
        parts = "func", "args", "keywords"
    elif hasattr(type(value), "cache_info"):
        parts = ("__wrapped__",)
        for key, result in cached_results(value).items():
            read = functools.partial(_cached, value, key)
            yield Reference(f"<cached {key}>", result, read, Slot(id(value), key), "captured")
    elif hasattr(type(value), "py_func") or "py_func" in getattr(value, "__dict__", ()):
        parts = ("py_func",)
    for name in parts:
        if (part := getattr(value, name)) is not None:
            yield _part(f"<{name.strip('_')}>", part)


def _cached(function: Any, key: str) -> Any:
    return cached_results(function).get(key, ABSENT)
