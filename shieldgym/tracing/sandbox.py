"""A copy of the user's objects, classes and modules, in which one run on symbols takes place.

Each thing is copied when the run first reads it. The copied functions find stand-ins where the
originals find numpy, so nothing of the user's is ever patched or changed.
"""

import builtins
import collections
import contextlib
import functools
import io
import logging
from collections.abc import Callable, Collection, Iterator
from types import (
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from shieldgym.tracing.aliases import mutable_parts
from shieldgym.tracing.arrays import holds_symbol
from shieldgym.tracing.containers import FrozenKeys, Keys, Opaque, Silent, Table, length
from shieldgym.tracing.instrument import instrumented
from shieldgym.tracing.scopes import OwnModule, Scope
from shieldgym.tracing.slots import (
    ABSENT,
    CONSTANTS,
    HIDDEN_STATE,
    Slot,
    attributes,
    is_library,
    is_library_class,
    is_own_class,
    is_own_function,
    owner_of,
)
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.tracer import Tracer


class Sandbox:
    """``special(value)`` may give a value's stand-in, and ``recall(slot, value, self)`` a slot's.

    Either returns `NotImplemented` to have it copied. ``changing`` are the slots that are known to
    change, some of which may not exist yet.
    """

    def __init__(
        self,
        tracer: Tracer,
        library: Library,
        special: Callable[[Any], Any] = lambda value: NotImplemented,
        recall: Callable[[Slot, Any, "Sandbox"], Any] = lambda *_: NotImplemented,
        changing: Collection[Slot] = (),
    ) -> None:
        self._changing = changing
        self.tracer, self.library, self._special, self._recall = tracer, library, special, recall
        self._builtins = vars(builtins) | library.builtins | {"len": length}
        self._builtins["__import__"] = lambda *args: self.copy(builtins.__import__(*args))
        self._copies: dict[int, tuple[Any, Any]] = {}
        self.originals: dict[int, Any] = {}
        """The user's objects, by the id of their copy."""
        self._unread: dict[int, tuple[Any, dict[str, Any], set[str]]] = {}
        self._computed: set[tuple[int, str]] = set()
        self._holders: list[tuple[Any, Any, Callable[[], Any]]] = []

    def copy(self, value: Any) -> Any:
        if isinstance(value, CONSTANTS):
            return value
        if id(value) not in self._copies:
            self._keep(value, self._made(value))
        return self._copies[id(value)][1]

    def slots(self) -> Iterator[tuple[Slot, Any, Any]]:
        """Each slot that the run has read or written, what it held and what its copy holds now."""
        for holder, before, now in self._holders:
            for name, value in list(now().items()):
                if not name.startswith("__"):
                    yield Slot(id(holder), name), before.get(name, ABSENT), value

    def _keep(self, value: Any, copy: Any) -> Any:
        self._copies[id(value)], self.originals[id(copy)] = (value, copy), value
        return copy

    def _read(self, holder: Any, name: str, value: Any) -> Any:
        recalled = self._recall(Slot(id(holder), name), value, self)
        return self.copy(value) if recalled is NotImplemented else recalled

    def _names(self, holder: Any, held: dict[str, Any]) -> list[str]:
        """The names that are ``held``, and then those that ``holder`` gains as it runs."""
        later = [name for owner, name in self._changing if owner == id(holder) and name not in held]
        return [*held, *later]

    def _made(self, value: Any) -> Any:
        kind, copy = type(value), self.copy
        if (special := self._special(value)) is not NotImplemented:
            return special
        if isinstance(value, tuple) and (kind is tuple or hasattr(kind, "_make")):
            return tuple.__new__(copy(kind), map(copy, value))
        if kind in (list, collections.deque):
            own = self._keep(value, [] if kind is list else collections.deque(maxlen=value.maxlen))
            own.extend(map(copy, value))
            return own
        if kind in (set, frozenset):
            return (Keys if kind is set else FrozenKeys)(map(copy, value))
        if kind in (dict, collections.OrderedDict, collections.defaultdict, collections.Counter):
            own = self._keep(value, Table() if kind is dict else value.copy())
            own.clear()
            for key, entry in value.items():
                own[copy(key)] = copy(entry)
            return own
        if kind is np.ndarray and value.dtype != object:
            return self.library.numpy.wrap(value.copy())
        if (
            kind is ModuleType
            and not is_library(value.__name__)
            and not value.__name__.startswith("gymnasium")
        ):
            return OwnModule(self._scope(vars(value)))
        if isinstance(value, logging.Logger | io.TextIOBase):
            return Silent(self.tracer)
        if (code := self._code(value)) is not NotImplemented:
            return code
        if is_own_class(kind) or kind is SimpleNamespace:
            with contextlib.suppress(TypeError):
                return self._instance(value)
        if isinstance(value, ModuleType) or callable(value):
            return self.library.stand_in(value, copy)
        what = f"{kind.__module__}.{kind.__name__}"
        return Opaque(self.tracer, f"it uses a {what}, which cannot be read")

    def _code(self, value: Any) -> Any:
        kind, copy = type(value), self.copy
        if is_own_function(value):
            return self._function(value)
        if not isinstance(owner := owner_of(value), CONSTANTS):
            return lambda *args, **options: getattr(copy(owner), value.__name__)(*args, **options)
        if kind is MethodType and not is_library_class(type(value.__self__)):
            library = is_library(getattr(value.__func__, "__module__", None) or "")
            return MethodType(
                value.__func__ if library else copy(value.__func__), copy(value.__self__)
            )
        if kind is functools.partial:
            return kind(copy(value.func), *copy(value.args), **copy(value.keywords))
        if hasattr(kind, "cache_info"):
            return self._cached_function(value)
        return (
            self._class(value)
            if isinstance(value, type) and is_own_class(value)
            else NotImplemented
        )

    def _cached_function(self, function: Any) -> Any:
        """A cached result that can be changed is a slot of the function, named by its arguments."""
        held: dict[str, Any] = {}
        now: dict[str, Any] = {}
        self._holders.append((function, held, lambda: now))

        def call(*args: Any, **options: Any) -> Any:
            result = self._computed_once(function.__wrapped__, *args, **options)
            is_object = id(type(result)) in self.originals and not isinstance(result, tuple)
            if not (is_object or mutable_parts(result)):
                return result
            if options or not all(issubclass(type(x), CONSTANTS) for x in args):
                why = f"it uses the cached result of `{function.__name__}`, which can be changed"
                return Opaque(self.tracer, why)
            if (key := repr(args)) not in now:
                held[key] = function(*args)
                now[key] = self._read(function, key, held[key])
            return now[key]

        return call

    def _cached_property(self, name: str, function: Any) -> Any:
        """The original is made to cache its value, which is then an attribute like any other."""

        def load(own: Any) -> Any:
            now, entry = object.__getattribute__(own, "__dict__"), self._unread.get(id(own))
            if entry is not None and (id(own), name) not in self._computed:
                self._computed.add((id(own), name))
                self._computed_once(function, own)
                if name not in now and name not in (held := entry[1]):
                    held[name] = getattr(entry[0], name)
                    now[name] = self._read(entry[0], name, held[name])
            if name not in now:
                now[name] = self.copy(function)(own)
            return now[name]

        return property(load, lambda own, value: vars(own).update({name: value}))

    def _computed_once(self, function: Any, *args: Any, **options: Any) -> Any:
        """Run a function whose result is cached, so that the constants that it reads are known."""
        asked, result = self.tracer.questions, self.copy(function)(*args, **options)
        varies = holds_symbol(result) or self.tracer.questions != asked
        if varies and not holds_symbol([args, *options.values()]):
            self.tracer.refuse(
                f"it {HIDDEN_STATE}: `{function.__name__}`, which caches a value that varies"
            )
        return result

    def _scope(self, names: dict[str, Any]) -> Any:
        if id(names) not in self._copies:
            scope = self._keep(names, Scope(__builtins__=self._builtins))
            scope.update({name: names.get(name) for name in ("__name__", "__package__")})
            scope.read = lambda name: self._read(names, name, names.get(name, ABSENT))
            self._holders.append((names, names, lambda: scope))
        return self._copies[id(names)][1]

    def _function(self, function: FunctionType) -> Any:
        originals = dict(
            zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        )
        new = {name: cell for name, cell in originals.items() if id(cell) not in self._copies}
        for cell in new.values():
            self._keep(cell, CellType())
        cells = tuple(self._copies[id(cell)][1] for cell in originals.values())
        scope = self._scope(function.__globals__)
        code = _with_keys(instrumented(function.__code__, self.tracer.joins))
        own = self._keep(function, FunctionType(code, scope, None, None, cells))
        if function.__defaults__ or function.__kwdefaults__:
            given = {"defaults": function.__defaults__, "options": function.__kwdefaults__}
            held = {name: self._read(function, name, value) for name, value in given.items()}
            own.__defaults__, own.__kwdefaults__ = held.values()
            self._holders.append((function, given, lambda: held))
        kept = {name: value for name, value in vars(function).items() if name[:2] != "__"}
        for name in self._names(function, kept):
            if name not in ("defaults", "options"):
                value = self._read(function, name, kept.get(name, ABSENT))
                vars(own).update({} if value is ABSENT else {name: value})
        self._holders.append((function, kept, lambda: vars(own)))
        for name, cell in new.items():
            with contextlib.suppress(ValueError):  # The cell is not filled yet.
                value, mine = cell.cell_contents, self._copies[id(cell)][1]
                mine.cell_contents = self._read(cell, name, value)
                self._holders.append((cell, {name: value}, functools.partial(_held, name, mine)))
        return own

    def _class(self, kind: type) -> Any:
        bases = tuple(self.copy(base) if is_own_class(base) else base for base in kind.__bases__)
        if id(kind) in self._copies:  # A method of a base refers to it.
            return self._copies[id(kind)][1]
        built_in = (GetSetDescriptorType, MemberDescriptorType)
        members = {n: m for n, m in vars(kind).items() if not isinstance(m, built_in)}
        names = ("__module__", "__qualname__", "__orig_bases__")
        bases = (kind,) if kind is SimpleNamespace else bases
        own = self._keep(
            kind, type(kind)(kind.__name__, bases, {n: members[n] for n in names if n in members})
        )
        for name, member in members.items() if kind is not SimpleNamespace else ():
            if name not in ("__slots__", "_abc_impl", "__abstractmethods__"):
                setattr(own, name, self._member(kind, name, member))
        later = self._names(kind, members)[len(members) :]
        for name in later:
            if (value := self._read(kind, name, ABSENT)) is not ABSENT:
                setattr(own, name, value)
        own.__getattribute__ = self._reader(own.__getattribute__)
        data = {n: m for n, m in members.items() if not hasattr(m, "__get__") and n != "_abc_impl"}
        self._holders.append(
            (
                kind,
                members,
                lambda: {
                    n: m
                    for n, m in vars(own).items()
                    if n in data or (n not in members and n != "_abc_impl")
                },
            )
        )
        return own

    def _member(self, kind: type, name: str, member: Any) -> Any:
        def code(function: Any) -> Any:
            ours = isinstance(function, FunctionType) and is_library(
                function.__globals__.get("__name__", "")
            )
            return function if ours else self.copy(function)

        if isinstance(member, staticmethod | classmethod):
            return type(member)(
                self.copy(member.__func__)
                if isinstance(member, staticmethod)
                else code(member.__func__)
            )
        if isinstance(member, property):
            return property(code(member.fget), code(member.fset), code(member.fdel))
        if isinstance(member, functools.cached_property):
            return self._cached_property(name, member.func)
        if isinstance(member, FunctionType) or hasattr(type(member), "cache_info"):
            return code(member)
        if name.startswith("__") or type(member).__name__ == "_tuplegetter":
            return member
        return self._read(kind, name, member)

    def _reader(self, inherited: Any) -> Any:
        def read(own: Any, name: str) -> Any:
            if (entry := self._unread.get(id(own))) is not None:
                original, held, done = entry
                everything = name in ("__dict__", "__reduce_ex__")
                names = (
                    self._names(original, held) if everything else () if name in done else (name,)
                )
                for wanted in names:
                    self._load_attribute(own, wanted)
            return inherited(own, name)

        return read

    def _load_attribute(self, own: Any, name: str) -> None:
        original, held, done = self._unread[id(own)]
        now = object.__getattribute__(own, "__dict__")
        if name not in done and name not in now:
            value = self._read(original, name, held.get(name, ABSENT))
            if value is not ABSENT:
                now[name] = value
        done.add(name)

    def _instance(self, value: Any) -> Any:
        kind, held = type(value), attributes(value)
        if kind is SimpleNamespace:
            own = self._class(kind)()
        else:
            own = object.__new__(self.copy(kind))
        self._unread[id(own)] = value, held, set()
        self._holders.append((value, held, lambda: object.__getattribute__(own, "__dict__")))
        return own


def _held(name: str, cell: CellType) -> dict[str, Any]:
    return {name: cell.cell_contents}


def _with_keys(code: CodeType) -> CodeType:
    """The code with `FrozenKeys` for its literal sets."""
    if not any(isinstance(x, frozenset | CodeType) for x in code.co_consts):
        return code
    constants = (
        _with_keys(x)
        if isinstance(x, CodeType)
        else FrozenKeys(x)
        if isinstance(x, frozenset)
        else x
        for x in code.co_consts
    )
    return code.replace(co_consts=tuple(constants))
