"""A value that the tracer cannot compute. It spreads, and blocks a proof only where it matters.

Whatever is computed from an `Unknown` is unknown too, and a branch on it goes both ways. A
program is refused only if an output that it keeps, or a branch whose sides differ in such an
output, still reads one. So what feeds only the reward, the observation or a log costs nothing.
"""

import dis
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import EllipsisType, NoneType
from typing import Any, NoReturn

import numpy as np

from shieldgym.tracing.instrument import is_stand_in
from shieldgym.tracing.tracer import Tracer

_DATA: tuple[type, ...] = (NoneType, EllipsisType, int, float, complex, str, bytes, slice, range)
_DATA += (tuple, list, deque, dict, type, np.generic, np.ndarray, np.dtype)
_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_READING = "all any argmax argmin astype clip copy count dot flatten format get index item items"
_READING += " keys max mean min ravel reshape round squeeze std sum tolist total values var"
_READING_METHODS = frozenset(_READING.split())


class Unknown:
    """Stands for a value of any type. ``why`` says where it came from, with a file and a line.

    A ``shared`` value may be, or hold, an object that the step can also reach in another way, so
    writing to it stops the trace. An ``optional`` one may be None.
    """

    __array_ufunc__: Any = None
    _tracer: Tracer
    _why: str
    _shared: bool
    _optional: bool
    _name: str

    def __init__(
        self, tracer: Tracer, why: str, shared: bool = False, optional: bool = False
    ) -> None:
        vars(self).update(_tracer=tracer, _why=why, _shared=shared, _optional=optional, _name="")

    def _computed(self, *operands: Any) -> "Unknown":
        """A new value that is computed from this one."""
        self._tracer.require_uncaught(self._why)
        return Unknown(self._tracer, self._why)

    def _part(self, *index: Any) -> "Unknown":
        """An entry or an attribute of this value."""
        self._tracer.require_uncaught(self._why)
        return Unknown(self._tracer, self._why, self._shared, optional=True)

    def _reflected(self, other: Any) -> "Unknown":
        # Python also comes here for `other += self`, which would change a list in place.
        return self._refuse() if isinstance(other, list | deque | set | dict) else self._computed()

    def _write(self, *args: Any) -> "Unknown":
        return self._refuse() if self._shared else self._computed()

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        self._tracer.stop(self._why)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        vars(part := self._part())["_name"] = name
        return part

    def __setattr__(self, name: str, value: Any) -> None:
        self._write()

    def __call__(self, *args: Any, **options: Any) -> "Unknown":
        """A method may run only if it cannot change anything that is known."""
        given = (*args, *options.values())
        if self._name in _READING_METHODS:
            harmless = "out" not in options and not holds_object(given)
        else:
            harmless = not self._shared and all(map(_is_immutable, given))
        return self._part() if harmless else self._refuse()

    def __bool__(self) -> bool:
        tracer = self._tracer
        tracer.require_uncaught(self._why)
        return not tracer.decide("==", tracer.unknown(self._why), tracer.graph.number(0))

    def __contains__(self, value: Any) -> bool:
        return bool(self._computed())

    def __iter__(self) -> Iterator["Unknown"]:
        """Only an assignment such as ``a, b = value`` says how many entries there are."""
        frame = sys._getframe(1)
        op, count = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
        if dis.opname[op] != "UNPACK_SEQUENCE":
            self._refuse()
        return iter([self._part() for _ in range(count)])

    def __format__(self, style: str = "") -> str:
        return self._tracer.placeholder(self._why)

    def __deepcopy__(self, memo: Any) -> "Unknown":
        return self._computed()

    __copy__ = __getitem__ = _part
    __str__ = __repr__ = __format__
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _computed  # type: ignore[assignment]
    __neg__ = __pos__ = __abs__ = __invert__ = _computed
    __setitem__ = __delitem__ = _write
    __hash__ = __len__ = __index__ = __int__ = __float__ = __array__ = __next__ = _refuse


for _op in _BINARY.split():
    setattr(Unknown, f"__{_op}__", Unknown._computed)
    setattr(Unknown, f"__r{_op}__", Unknown._reflected)
    setattr(Unknown, f"__i{_op}__", Unknown._write)


def find(value: Any, wanted: Callable[[Any], bool]) -> Any:
    """The first wanted value within nested containers and slices, or None."""
    if wanted(value):
        return value
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    if isinstance(value, tuple | list | deque | dict):
        for part in value.values() if isinstance(value, dict) else value:
            if (found := find(part, wanted)) is not None:
                return found
    return None


def unknown_in(value: Any) -> Unknown | None:
    """The first `Unknown` within nested containers, or None."""
    found: Unknown | None = find(value, lambda part: isinstance(part, Unknown))
    return found


def holds_object(value: Any) -> bool:
    """Whether it holds more than data. A skipped call could run such a thing, or hand it back."""
    return find(value, lambda part: not (isinstance(part, _DATA) or is_stand_in(part))) is not None


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    if isinstance(value, Unknown):
        return not value._shared
    return value is None or isinstance(value, str) or hasattr(type(value), "__round__")
