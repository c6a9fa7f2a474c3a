"""The errors and warnings that a user's input can cause."""

import difflib
import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Self


def one_line(text: str) -> str:
    """Join indented lines, as of an array, and show any other line break or control code."""
    joined = re.sub(r"\n[ \t]+", " ", text.strip("\n"))
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in joined)


class _OneLine(Exception):
    """Messages hold names and other programs' errors, which may have line breaks."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(one_line(arg) if isinstance(arg, str) else arg for arg in args))


class ShieldGymError(_OneLine):
    """Base of every error that a user's input causes. The message names the cause and a remedy."""

    advice: Mapping[str, object] | None = None
    """Arguments of `synthesize` that may mend it, with the values to try."""

    def advising(self, **arguments: object) -> Self:
        self.advice = arguments
        return self


class ForbiddenActionError(ShieldGymError):
    """The agent chose an action that the shield forbids, under ``on_forbidden="raise"``."""


class EmptyMaskError(ShieldGymError):
    """The shield allows nothing in the current state, under ``on_empty="raise"``."""


class RiskTooLowError(ShieldGymError):
    """No shield keeps the bound ``risk``. ``least_risk`` is the lowest that one can keep."""

    def __init__(self, message: str, least_risk: float = 1.0) -> None:
        super().__init__(message)
        self.least_risk = least_risk


class NoGrid(ShieldGymError):
    """No grid shield can be made at all, though a predictive one may. ``reason`` is a clause."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1])


class ShieldGymWarning(_OneLine, UserWarning):
    """The work went on, but its result may not be what the user expects."""


def quoted(value: object, limit: int = 60) -> str:
    """Show a piece of input in a message: on one line, and cut if it is long."""
    text = repr(value[: 2 * limit] if isinstance(value, str | list) else value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(what: str, name: object, known: Iterable[str]) -> ShieldGymError:
    """Build the error for a name that is not among ``known``, suggesting the nearest."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name)[:100].lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listing = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return ShieldGymError(f"Unknown {what} {quoted(name)}.{hint} Known: {listing or 'none'}.")


def require_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise unknown(what, value, names)
    return value


def require_count(what: str, value: object, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ShieldGymError(
            f"{what} must be a whole number of at least {least}, not {quoted(value)}."
        )
    return int(value)
