"""Chooses, line by line, between forking on every value and giving an unknown value.

A lookup in a table, a comparison of whole arrays and the text of a whole number can all be traced
exactly by forking. That is wasted, and may exceed the limits, if only the reward reads the result.
"""

from collections.abc import Callable
from typing import TypeVar

from shieldgym.tracing.programs.program import NotTraceable

Result = TypeVar("Result")


class ForkSites:
    """The lines that can fork, as ``file:line``, and what is known about each."""

    def __init__(self) -> None:
        self._needed: set[str] = set()
        self._skipped: set[str] = set()
        self._by_default: set[str] = set()
        self._has_forked = self._skips_all = False

    def skips(self, site: str, by_default: bool) -> bool:
        """Whether a line should give an unknown value. ``by_default`` says that forks cost much."""
        if site in self._needed:
            return False
        if by_default:
            self._by_default.add(site)
        if by_default or self._skips_all:
            self._skipped.add(site)
            return True
        self._has_forked = True
        return False

    def refine(self, trace: Callable[[], Result]) -> Result:
        """Call ``trace`` until it succeeds, or until no other choice of lines can help.

        A line whose unknown value is to blame forks from then on. After any other failure, it
        tries to skip every other line, and last to fork on all.
        """
        first: NotTraceable | None = None
        while True:
            try:
                return trace()
            except NotTraceable as error:
                skipped = self._skipped - self._needed
                if blamed := {site for site in skipped if f"({site})" in str(error)}:
                    self._needed |= blamed
                    if first is not None and skipped == blamed and not blamed & self._by_default:
                        raise first from None  # The next attempt would be the one that failed.
                    continue
                first = first or error
                if self._has_forked and not self._skips_all:
                    self._skips_all = True
                elif self._by_default - self._needed:
                    self._needed |= skipped
                else:
                    raise first from None
