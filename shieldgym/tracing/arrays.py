"""A numpy array whose entries may be symbols. Traced code has no other arrays of numbers."""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from shieldgym.tracing.number_types import NUMBERS
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer
from shieldgym.tracing.unknown import Unknown, find, unknown_in

Call = Callable[..., Any]
_AS_FUNCTIONS = {"sum", "mean", "min", "max", "any", "all", "prod", "dot", "clip", "round"}
_AS_FUNCTIONS |= {"argmax", "argmin", "cumsum", "nonzero", "take", "repeat", "std", "var"}
_AS_FUNCTIONS |= {"argsort", "cumprod", "diagonal", "searchsorted", "trace"}
_AS_VIEWS = {"reshape", "ravel", "flatten", "squeeze", "transpose", "copy", "swapaxes"}
_OPERANDS = (Symbol, Unknown, list, tuple, np.ndarray, *NUMBERS)


def _operator(function: Any, reflected: bool = False, in_place: bool = False) -> Any:
    def method(self: "Array", *others: Any) -> Any:
        if not all(isinstance(x, (Array, *_OPERANDS)) for x in others):
            return NotImplemented
        result = self.call(function, *((*others, self) if reflected else (self, *others)))
        if not in_place:
            return result
        if isinstance(result, Array) and not np.can_cast(result.dtype, self.dtype, "same_kind"):
            raise TypeError(f"Cannot cast the result from {result.dtype} to {self.dtype}")
        self[...] = result
        return self

    return method


def _operators(function: Any) -> tuple[Any, Any, Any]:
    return _operator(function), _operator(function, True), _operator(function, in_place=True)


class Array:
    """``entries`` has the dtype ``object``, so numpy itself does the indexing and the views.

    ``call(function, *arguments)`` applies one of numpy's functions.
    """

    __array_ufunc__: Any = None
    __hash__: Any = None

    def __init__(self, tracer: Tracer, call: Call, entries: Any, dtype: Any) -> None:
        self.tracer, self.call, self.entries, self.dtype = tracer, call, entries, np.dtype(dtype)

    def like(self, entries: Any, dtype: Any = None) -> Any:
        """Entries of this array as an array, or one of them as a number."""
        dtype = self.dtype if dtype is None else dtype
        if isinstance(entries, np.ndarray):
            return Array(self.tracer, self.call, entries, dtype)
        return entries if isinstance(entries, Symbol) else dtype.type(entries)

    @property
    def symbolic(self) -> bool:
        return Symbol in map(type, self.entries.flat)

    def values(self) -> list[Any]:
        """The entries in order, each of the array's type."""
        return [self.like(entry) for entry in self.entries.flat]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self.symbolic:
            self.tracer.refuse("an array is passed to compiled code")
        return self.entries.astype(self.dtype).astype(dtype or self.dtype)

    def __getitem__(self, index: Any) -> Any:
        indices = index if isinstance(index, tuple) else (index,)
        if self.tracer.joins and all(map(_is_whole_array, indices)) and holds_symbol(indices):
            return self._looked_up(indices)
        return self.like(self.entries[_index(index)])

    def _looked_up(self, indices: tuple["Array", ...]) -> Any:
        """Index by arrays one entry at a time, so that the forks of each entry can be joined."""
        columns = np.broadcast_arrays(*(index.entries for index in indices))
        size = columns[0].ndim
        result = np.empty(columns[0].shape + self.shape[len(indices) :], object)
        for place in np.ndindex(result.shape):
            own = (*(column[place[:size]] for column in columns), *place[size:])
            result[place] = self.tracer.joined(functools.partial(self.__getitem__, own))
        return self.like(cast(result, self.dtype))

    def __setitem__(self, index: Any, value: Any) -> None:
        if (unknown := unknown_in(index)) is not None:  # Any of the entries may have changed.
            index, value = ..., unknown
        if self.tracer.joins and _is_mask(index, self) and isinstance(value, (Symbol, *NUMBERS)):
            entry = self.like(cast(as_entries(value), self.dtype)[()])
            index, value = ..., self.call(np.where, index, entry, self)
        index = _index(index)
        if (unknown := unknown_in(value)) is not None:
            self.tracer.require_uncaught(unknown._why)
            value = np.empty(np.shape(self.entries[index]), object)
            for i in range(value.size):
                value.flat[i] = Symbol.of(self.tracer, unknown)
        entries = cast(as_entries(value), self.dtype)
        self.entries[index] = entries if entries.ndim else entries[()]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return (self.like(row) for row in self.entries)

    def __contains__(self, value: Any) -> bool:
        return bool((self == value).any())

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.entries, name)
        if name in _AS_VIEWS:
            return lambda *args, **options: self.like(getattr(self.entries, name)(*args, **options))
        if name in _AS_FUNCTIONS:
            return lambda *args, **options: self.call(getattr(np, name), self, *args, **options)
        if name == "T":
            return self.like(self.entries.T)
        if name == "flat":
            return _Flat(self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        why = self.tracer.located(f"an array's `{name}` is not supported")
        if name not in ("tobytes", "nbytes", "itemsize"):  # Others may write to the array.
            self.tracer.stop(why)
        return Unknown(self.tracer, why)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if not copy and self.dtype == dtype:
            return self
        return self.call(np.array, self, np.dtype(dtype))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return self.like(self.entries.item(*index)).item()

    def tolist(self) -> Any:
        return (
            [row.tolist() if isinstance(row, Array) else row.item() for row in self]
            if self.ndim
            else self.item()
        )

    def __bool__(self) -> bool:
        return bool(self.item())

    def __index__(self) -> int:
        if self.ndim:
            raise TypeError("only an array of no dimensions can be an index")
        return operator.index(self.item())

    def __float__(self) -> float:
        return float(self.item())

    def __deepcopy__(self, memo: Any = None) -> Any:
        return self.copy("K")

    def __format__(self, style: str = "") -> str:
        return self._text(lambda array: format(array, style))

    def __repr__(self) -> str:
        return self._text(repr)

    def _text(self, write: Callable[[Any], str]) -> str:
        if self.symbolic:
            return self.tracer.placeholder(self.tracer.located("an array is turned into text"))
        return write(np.asarray(self))

    __copy__, __str__ = __deepcopy__, __format__
    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__, __invert__ = _operator(np.absolute), _operator(np.invert)


class _Flat:
    """An array's ``flat``, for what gives a copy. Any other use of it cannot be traced."""

    def __init__(self, array: Array) -> None:
        self._array = array

    def copy(self) -> Any:
        return self._array.flatten()

    def __getitem__(self, index: Any) -> Any:
        return self.copy()[index]

    def __getattr__(self, name: str) -> Any:
        self._refuse()

    def _refuse(self, *_: Any, **__: Any) -> Any:
        self._array.tracer.refuse("this use of an array's `flat` is not supported")

    __array__ = __iter__ = __len__ = __setitem__ = __bool__ = __eq__ = __ne__ = __repr__ = _refuse
    __hash__: Any = None


def holds_symbol(value: Any) -> bool:
    """Whether there is a symbol within nested containers and arrays."""
    return find(value, _is_symbolic) is not None


def _is_symbolic(value: Any) -> bool:
    return value.symbolic if isinstance(value, Array) else isinstance(value, Symbol)


def as_entries(value: Any) -> Any:
    """Numbers, symbols and arrays, nested in any way, as an array of objects."""
    if isinstance(value, Array):
        return value.entries
    if isinstance(value, list | tuple | deque) and value:
        return np.stack([as_entries(part) for part in value])
    if not isinstance(value, (Symbol, *NUMBERS)):
        return np.asarray(value).astype(object)
    entries = np.empty((), object)
    entries[()] = value
    return entries


def cast(entries: Any, dtype: Any) -> Any:
    """A copy of an array of objects, as an array of ``dtype`` would hold them."""
    if Symbol not in map(type, entries.flat):
        return entries.astype(dtype).astype(object)
    result, kind = np.empty(entries.shape, object), dtype.type
    for i, entry in enumerate(entries.flat):
        if isinstance(entry, Symbol) and (entry := entry.cast(kind)).constant is not None:
            entry = entry.constant
        result.flat[i] = entry if isinstance(entry, Symbol) else kind(entry).item()
    return result


def _is_whole_array(index: Any) -> bool:
    return isinstance(index, Array) and index.dtype.kind in "iu" and index.ndim > 0


def _is_mask(index: Any, array: Array) -> bool:
    return isinstance(index, Array) and index.dtype == bool and index.shape == array.shape


def _index(index: Any) -> Any:
    if isinstance(index, tuple | list):
        return type(index)(map(_index, index))
    if isinstance(index, Array):
        values = [x.pinned() if isinstance(x, Symbol) else x for x in index.values()]
        return np.array(values, index.dtype).reshape(index.shape)
    return operator.index(index) if isinstance(index, Symbol) else index
