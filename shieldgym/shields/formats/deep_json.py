"""JSON that is nested deeper than Python's own parser goes, as a deep stratetrees tree is."""

import json
import re
from typing import Any

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.files import parse_json
from shieldgym.shields.tree import MAX_DEPTH

_SPACE = re.compile(r"[ \t\n\r]*")
_CLOSING = {"{": "}", "[": "]"}


def parse_deep_json(text: str, source: object) -> Any:
    """Like `parse_json`, for any nesting that a tree within the depth limit has."""
    try:
        return parse_json(text, source)
    except ShieldGymError as error:
        if not isinstance(error.__context__, RecursionError):
            raise
    try:
        return _Parser(text, source).document()
    except ValueError:
        raise ShieldGymError(f"{source} is not valid JSON: it is damaged or truncated.") from None


class _Parser:
    """Keeps the open containers in a list, and leaves strings and numbers to `json`."""

    def __init__(self, text: str, source: object) -> None:
        self._text, self._source, self._at = text, source, 0
        self._decode = json.JSONDecoder().raw_decode

    def document(self) -> Any:
        outermost: list[Any] = []
        opened: list[Any] = [outermost]
        while True:
            if self._add_entry(opened):
                continue
            while len(opened) > 1 and not self._accept(","):
                self._expect("]" if isinstance(opened.pop(), list) else "}")
            if len(opened) == 1:
                self._expect("")
                return outermost[0]

    def _add_entry(self, opened: list[Any]) -> bool:
        """Read an entry of the innermost container. Returns whether it opens another."""
        container, key = opened[-1], None
        if isinstance(container, dict):
            if self._peek() != '"':
                raise ValueError
            key = self._scalar()
            if key in container:
                raise ShieldGymError(f"{self._source} has the key {quoted(key)} twice. Remove one.")
            self._expect(":")
        sign = self._peek()
        value = self._scalar() if sign not in _CLOSING else {} if sign == "{" else []
        if key is None:
            container.append(value)
        else:
            container[key] = value
        if sign not in _CLOSING or (self._accept(sign) and self._accept(_CLOSING[sign])):
            return False
        opened.append(value)
        if len(opened) > MAX_DEPTH + 3:
            raise ShieldGymError(
                f"{self._source} is nested too deeply: a tree's depth has a limit of {MAX_DEPTH:,}."
            )
        return True

    def _peek(self) -> str:
        space = _SPACE.match(self._text, self._at)
        self._at = space.end() if space else self._at
        return self._text[self._at : self._at + 1]

    def _accept(self, sign: str) -> bool:
        found = self._peek() == sign
        self._at += found
        return found

    def _expect(self, sign: str) -> None:
        if not self._accept(sign):
            raise ValueError

    def _scalar(self) -> Any:
        value, self._at = self._decode(self._text, self._at)
        return value
