"""Ends a failure, or the warning of a shield that misses start states, with the line to try."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from shieldgym.checks.usefulness import is_random
from shieldgym.errors import NoGrid, RiskTooLowError, ShieldGymError
from shieldgym.grids.budget import TooLarge
from shieldgym.grids.problem import BadStep
from shieldgym.rollouts.experiment import step_limit
from shieldgym.synthesis.solve import Solution

_RISK, _HORIZON = 0.05, 200
_LONGEST_VALUE = 400
_FOR_ANY_SHIELD = ("variables", "safe", "state", "actions", "check", "seed", "progress")


class Call:
    """A user's call of ``function``, which can be written out again with changes."""

    def __init__(self, function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        parameters = inspect.signature(function).parameters
        self._name, self._env = function.__name__, arguments["env"]
        self._defaults = {name: p.default for name, p in parameters.items() if name != "env"}
        self._given = {name: arguments[name] for name in self._defaults}

    @contextlib.contextmanager
    def advising(self) -> Iterator[None]:
        """End the message of an error in this block with a changed call, if one may mend it."""
        try:
            yield
        except ShieldGymError as error:
            if line := self._line(error.advice or self._changes_for(error)):
                error.args = (f"{error} Try: {line}", *error.args[1:])
            raise

    def after_lost_starts(self, solution: Solution) -> str:
        """The sentence that ends the warning of a shield that misses start states."""
        problem, changes = solution.problem, solution.advice
        if not changes and solution.shield.risk is None and is_random(problem.simulator):
            changes = {"risk": _RISK, "horizon": None if step_limit(self._env) else _HORIZON}
            changes |= {"lookahead": None, "refine": False, "checkpoint": None}
        if line := self._line(changes or {}):
            return f"Try: {line}"
        starts = problem.simulator.starts
        start = starts[np.argmin(solution.held)].tolist() if len(starts) else "state"
        return f"Try: print(shieldgym.explain(shield, env, {start}))"

    def _changes_for(self, error: ShieldGymError) -> Mapping[str, Any]:
        if isinstance(error, RiskTooLowError):
            step = 10.0 ** (math.floor(math.log10(error.least_risk or 1)) - 1)
            risk = float(f"{(math.floor(error.least_risk / step) + 1) * step:.3g}")
            return {"risk": risk} if risk < 1 else {}
        if isinstance(error, NoGrid):
            kept = {name: self._given[name] for name in _FOR_ANY_SHIELD}
            return {**self._defaults, **kept, "predictive": True}
        may_search = self._given["transform"] is None and self._given["checkpoint"] is None
        if isinstance(error, TooLarge | BadStep) and may_search and self._given["grid"]:
            return {"grid": "auto"}
        return {}

    def _line(self, changes: Mapping[str, Any]) -> str | None:
        """The call with these arguments changed, or None if that is the same call."""
        before, after = (self._words({**self._given, **own}) for own in ({}, changes))
        if before == after:
            return None
        return f"shieldgym.{self._name}({', '.join(['env', *after])})"

    def _words(self, arguments: Mapping[str, Any]) -> list[str]:
        written = {name: _written(value) for name, value in arguments.items()}
        return [
            f"{name}={text}"
            for name, text in written.items()
            if text != _written(self._defaults[name])
        ]


def _written(value: Any) -> str:
    """A value as source code; or, where that cannot be had, a function's name or three dots."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is ...:
        return "..."
    if callable(value):
        name = getattr(value, "__name__", "")
        return name if name.isidentifier() else "..."
    text = repr(value)
    is_plain = isinstance(value, str) or ("<" not in text and len(text) <= _LONGEST_VALUE)
    return text if is_plain and text.isprintable() else "..."
