"""What instrumented code calls in place of the syntax that no object can overload."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from shieldgym.tracing.arrays import Array, holds_symbol
from shieldgym.tracing.instrument import is_stand_in
from shieldgym.tracing.number_types import NUMBERS
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.type_tests import TypeTests
from shieldgym.tracing.unknown import Unknown, find, holds_object, unknown_in

_CONVERSIONS: dict[int, Callable[[Any], str]] = {ord("s"): str, ord("r"): repr, ord("a"): ascii}
_LARGE_TABLE = 256


class SyntaxHooks(TypeTests):
    _skipped: Unknown | None = None
    """The sequence of the comprehension that is being skipped."""

    def refuse(self, what: str) -> NoReturn:
        self._tracer.refuse(f"{what} is not supported")

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Marks a block whose errors the user's code may catch."""
        self._tracer.catching += 1
        try:
            yield
        finally:
            self._tracer.catching -= 1

    def region(self, body: Callable[[], Any], repeats: bool) -> Any:
        return self._tracer.region(body, repeats)

    def matched(self, subject: Any) -> Any:
        """The subject of a ``match``. A pattern would take an `Unknown` for no sequence."""
        if (unknown := unknown_in(subject)) is not None:
            unknown._refuse()
        return subject

    def matched_by_type(self, subject: Any) -> Any:
        """The subject of a ``match`` with a pattern that tests a type or an identity."""
        if self._holds_stand_in(subject):
            self.refuse("a `match` on the type of a computed value")
        return subject

    def iterated(self, sequence: Any) -> Any:
        """The sequence of a comprehension. An unknown one is skipped."""
        self._skipped = sequence if isinstance(sequence, Unknown) else None
        return sequence if self._skipped is None else ()

    def comprehended(self, result: Any) -> Any:
        skipped, self._skipped = self._skipped, None
        if skipped is None:
            return result
        return Unknown(self._tracer, skipped._computed()._why, shared=True)

    def entry(self, table: Any, index: Any) -> Any:
        """``table[index]``. A symbolic index forks on each value, or else gives an `Unknown`."""
        if type(index) is int:
            return table[index]
        if (found := self._tracer.look_up(table, index)) is not NotImplemented:
            return found
        if not isinstance(table, Array | list | tuple | dict):
            return table[index]
        if hasattr(table, "__missing__"):  # Reading such a table writes to it.
            return table[index]
        tracer = self._tracer
        if (unknown := unknown_in(index)) is not None:
            why = unknown._why
        elif holds_symbol(index) and tracer.skips_forks(by_default=len(table) > _LARGE_TABLE):
            why = tracer.located("it looks up a table at an index that has too many values")
        else:
            return table[index]
        tracer.require_uncaught(why)
        indices = index if isinstance(index, tuple) else (index,)
        if isinstance(table, Array):
            is_number = (
                sum(isinstance(x, (Symbol, Unknown, *NUMBERS)) for x in indices) == table.ndim
            )
        else:
            values = table.values() if isinstance(table, dict) else table
            is_number = all(issubclass(kind, (Symbol, *NUMBERS)) for kind in set(map(type, values)))
        return Unknown(tracer, why, shared=not is_number, optional=not is_number)

    def field(self, value: Any, conversion: int, style: Any) -> Any:
        """One field of an f-string."""
        if isinstance(style, Unknown):
            return style
        convert = _CONVERSIONS.get(conversion)
        return self._text(lambda: format(convert(value) if convert else value, style))

    def joined(self, *parts: Any) -> Any:
        """An f-string, from its literal parts and its fields."""
        return "".join(parts) if (unknown := unknown_in(parts)) is None else unknown

    def percent(self, template: str, values: Any) -> Any:
        return self._text(lambda: template % values)

    def text_function(self, function: Any) -> Any:
        """A function that is called `str`, `repr`, `format` or `join`, and may be Python's own."""
        is_method = isinstance(getattr(function, "__self__", None), str)
        if not (is_method or any(function is own for own in (str, repr, format))):
            return function

        def call(*args: Any, **options: Any) -> Any:
            if is_method and function.__name__ == "join":
                parts = args[0] if isinstance(args[0], Unknown) else list(args[0])
                return (
                    function(parts)
                    if (unknown := unknown_in(parts)) is None
                    else unknown._computed()
                )
            return self._text(functools.partial(function, *args, **options))

        return call

    def sequence_function(self, function: Any) -> Any:
        """A function such as `list` or `any`, whose result is unknown if its argument is."""
        if not any(function is x for x in (list, tuple, set, dict, sorted, reversed, any, all)):
            return function

        def call(*args: Any, **options: Any) -> Any:
            if args and isinstance(args[0], Unknown) and not holds_object(options):
                return args[0]._part()
            return function(*args, **options)

        return call

    def _text(self, write: Callable[[], str]) -> Any:
        """The text, or an `Unknown` if a symbolic value is written in it."""
        if self._tracer.placeholders is not None:  # A `__repr__` must return real text.
            return write()
        with self._tracer.writing_text() as reasons:
            text = write()
        return Unknown(self._tracer, reasons[0]) if reasons else text

    def _holds_stand_in(self, value: Any, depth: int = 0) -> bool:
        """A class pattern may also look into the attributes of an object."""

        def wanted(part: Any) -> bool:
            if is_stand_in(part):
                return True
            held = getattr(part, "__dict__", None) if depth < 3 else None
            return isinstance(held, dict) and self._holds_stand_in(held, depth + 1)

        return find(value, wanted) is not None
