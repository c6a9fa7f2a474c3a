"""Sets and dictionaries whose keys may be symbols, and stand-ins for what cannot be traced."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from shieldgym.tracing.arrays import holds_symbol
from shieldgym.tracing.tracer import Tracer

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


class Log(Opaque):
    """A container that steps write to. ``unknown(True)`` is its length, and else an entry."""

    _unknown: Callable[[bool], Any]
    _numeric: bool
    _writes: list[Any]

    def __init__(
        self, tracer: Tracer, why: str, unknown: Callable[[bool], Any], numeric: bool
    ) -> None:
        super().__init__(tracer, why)
        vars(self).update(_unknown=unknown, _numeric=numeric, _writes=[])

    def _write(self, *args: Any, **options: Any) -> None:
        self._writes.append(args)

    def __getitem__(self, index: Any) -> Any:
        return self._unknown(False) if self._numeric else self._refuse()

    def get(self, key: Any, default: Any = None) -> Any:
        return self._unknown(False) if isinstance(default, int | float) else self._refuse()

    def __contains__(self, key: Any) -> bool:  # type: ignore[override]
        return bool(self._unknown(False))

    def pop(self, *args: Any) -> Opaque:
        self._write(*args)
        return Opaque(self._tracer, self._why)

    popleft = pop

    def __iadd__(self, entries: Iterable[Any]) -> "Log":  # type: ignore[override, misc]
        self._write(entries)
        return self

    append = appendleft = extend = add = discard = update = clear = __setitem__ = _write  # type: ignore[assignment]


def length(value: Any) -> Any:
    """`len`, which may be a symbol."""
    return value._unknown(True) if isinstance(value, Log) else len(value)


class Span(Opaque):
    """``np.arange`` with an end that is not known. One can only draw from it."""

    start: Any
    step: Any
    count: Any

    def __init__(self, tracer: Tracer, start: Any, step: Any, count: Any) -> None:
        super().__init__(tracer, "numpy.arange up to a value that varies is only for a draw")
        vars(self).update(start=start, step=step, count=count)


class Silent:
    """A logger."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *args, **options: None
