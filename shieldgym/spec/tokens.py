"""Splits text into tokens. It accepts the look-alike characters that editors and PDFs insert."""

import re
import unicodedata
from typing import NamedTuple

from shieldgym.errors import ShieldGymError, quoted

MAX_LENGTH = 10_000

_LOOKALIKES = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"),
        **dict.fromkeys("\ufeff\u200b\u200c\u200d\u2060", ""),
        **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*"),
        **dict.fromkeys("\u2018\u2019", "'"),
        **dict.fromkeys("\u201c\u201d", '"'),
        "\u2264": "<=",
        "\u2265": ">=",
        "\u2260": "!=",
        "\u00ac": "!",
        "\u2227": "&&",
        "\u2228": "||",
        "\u00b2": "**2",
        "\u00b3": "**3",
        "\u03c0": "pi",
    }
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||\S)"
)
_SPELLINGS = {"&&": "and", "||": "or", "!": "not", "^": "**"}


class Token(NamedTuple):
    kind: str
    """``number``, ``name``, ``sign`` or ``end``."""
    text: str
    start: int


class Tokens:
    """A cursor over the tokens of one piece of input. ``what`` names it in errors."""

    def __init__(self, text: object, what: str) -> None:
        if not isinstance(text, str):
            raise ShieldGymError(f"The {what} must be text, not {quoted(text)}.")
        if len(text) > MAX_LENGTH:
            raise ShieldGymError(f"The {what} is longer than {MAX_LENGTH:,} characters.")
        self.what = what
        self.text = unicodedata.normalize("NFC", text.translate(_LOOKALIKES))
        self._tokens = [self._token(match) for match in _TOKEN.finditer(self.text)]
        self._at = 0

    @staticmethod
    def _token(match: re.Match[str]) -> Token:
        text = _SPELLINGS.get(match.group(), match.group())
        kind = "sign" if text in _SPELLINGS.values() else str(match.lastgroup)
        return Token(kind, text, match.start())

    def peek(self, ahead: int = 0) -> Token:
        """The next token, or one further on, without moving."""
        at = self._at + ahead
        return self._tokens[at] if 0 <= at < len(self._tokens) else Token("end", "", len(self.text))

    def take(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def accept(self, *texts: str) -> bool:
        """Move past the next token if it is one of ``texts``."""
        found = self.peek().text in texts
        self._at += found
        return found

    def expect(self, text: str, remedy: str = "") -> None:
        """Move past ``text``, which must come next. The empty text is the end."""
        if not self.accept(text):
            raise self.unexpected(repr(text) if text else "the end", remedy)

    def take_quoted(self) -> str:
        """Move past the text in quotes that comes next, and return it without them."""
        opening = self.take()
        while self.peek().text not in (opening.text, ""):
            self.take()
        inner = self.text[opening.start + 1 : self.peek().start]
        self.expect(opening.text)
        return inner

    def unexpected(self, wanted: str, remedy: str = "") -> ShieldGymError:
        """The error for a next token that is not what the grammar needs."""
        token = self.peek()
        if comma := re.match(r"[0-9],[0-9]", self.text[max(token.start - 1, 0) :]):
            return self.decimal_comma(comma.group())
        found = quoted(self.text[token.start :], 24) if token.text else "the end"
        return self.error(f"expected {wanted} but found {found}. {remedy}".strip())

    def decimal_comma(self, near: str) -> ShieldGymError:
        return self.error(f"{quoted(near)} looks like a decimal comma. Write decimals as 0.5.")

    def error(self, problem: str) -> ShieldGymError:
        return ShieldGymError(f"In the {self.what} {quoted(self.text.strip())}: {problem}")
