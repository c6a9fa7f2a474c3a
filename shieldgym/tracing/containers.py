"""Sets and dictionaries whose keys may be symbols, and stand-ins for what cannot be traced."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from shieldgym.tracing.arrays import holds_symbol
from shieldgym.tracing.number_types import NUMBERS
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown

_ABSENT = object()
_FEW_KEYS = 64


def _found(keys: Any, key: Any) -> Any:
    """A symbol is compared with each key. To hash it would fork on every value that it has."""
    if not holds_symbol(key) or len(keys) > _FEW_KEYS:
        return key
    return next((own for own in sorted(keys, key=repr) if own == key), _ABSENT)


class Keys(set[Any]):
    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_found(self, key))


class FrozenKeys(frozenset[Any]):
    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_found(self, key))


class Table(dict[Any, Any]):
    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_found(self, key))

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_found(self, key))

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(_found(self, key), default)


class Opaque:
    """Stands for a value that cannot be traced. It may be passed about, and any use refuses."""

    _tracer: Tracer
    _why: str

    def __init__(self, tracer: Tracer, why: str) -> None:
        vars(self).update(_tracer=tracer, _why=why)

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        self._tracer.refuse(self._why)

    def __deepcopy__(self, memo: Any) -> "Opaque":
        return self

    __getattr__ = __setattr__ = __call__ = __getitem__ = __setitem__ = __iter__ = _refuse
    __next__ = __len__ = __bool__ = __contains__ = __float__ = __index__ = __enter__ = _refuse
    __exit__ = __add__ = __radd__ = __mul__ = __rmul__ = __sub__ = __rsub__ = __str__ = _refuse
    __eq__ = __lt__ = __gt__ = __le__ = __ge__ = __hash__ = _refuse


class Log(Unknown):
    """A container that steps write to. What is read from it is unknown.

    ``unknown(True)`` gives its length, and ``unknown(False)`` an entry if all are ``numeric``.
    """

    _unknown: Callable[[bool], Any]
    _numeric: bool
    _writes: list[Any]

    def __init__(
        self, tracer: Tracer, why: str, unknown: Callable[[bool], Any], numeric: bool
    ) -> None:
        super().__init__(tracer, why, shared=True)
        vars(self).update(_unknown=unknown, _numeric=numeric, _writes=[])

    def _record(self, *args: Any, **options: Any) -> None:
        self._writes.append(args)

    def __getitem__(self, index: Any) -> Any:
        is_number = self._numeric and isinstance(index, (str, Symbol, *NUMBERS))
        return self._unknown(False) if is_number else self._part()

    def get(self, key: Any, default: Any = None) -> Any:
        return self._unknown(False) if isinstance(default, int | float) else self._part()

    def __bool__(self) -> bool:
        return bool(self._unknown(True))

    def pop(self, *args: Any) -> Unknown:
        self._record(*args)
        return self._part()

    popleft = pop

    def __iadd__(self, entries: Iterable[Any]) -> "Log":
        self._record(entries)
        return self

    append = appendleft = extend = add = discard = update = clear = __setitem__ = _record  # type: ignore[assignment]


def length(value: Any) -> Any:
    """`len`, which may be a symbol."""
    if isinstance(value, Unknown):
        return value._unknown(True) if isinstance(value, Log) else value._computed()
    return len(value)


class Span(Opaque):
    """``np.arange`` with an end that is not known. One can only draw from it."""

    start: Any
    step: Any
    count: Any

    def __init__(self, tracer: Tracer, start: Any, step: Any, count: Any) -> None:
        super().__init__(tracer, "numpy.arange up to a value that varies is only for a draw")
        vars(self).update(start=start, step=step, count=count)


class Silent(Unknown):
    """A logger, a text file, or the result of a call that only logs. Its methods do nothing."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__(tracer, tracer.located("it depends on a logger or a file"), optional=True)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name) if name.startswith("__") else self

    def __call__(self, *args: Any, **options: Any) -> "Silent":
        return self

    __enter__ = __call__

    def __exit__(self, *error: Any) -> None:
        return None
