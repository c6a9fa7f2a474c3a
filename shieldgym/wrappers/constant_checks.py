"""Checks, while a shield is in use, that the environment is the one that it was made for."""

import contextlib
import copy
import itertools
import operator
import pickle
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from shieldgym.adapters.constants.comparison import Watch, difference
from shieldgym.adapters.inspection.references import Reach
from shieldgym.adapters.inspection.source import written_names
from shieldgym.adapters.layers import Env, layers, roots_of
from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymWarning
from shieldgym.shields.base import Shield
from shieldgym.shields.constants import Record, valid_records
from shieldgym.tracing.slots import ABSENT

_STEPS_BETWEEN_FETCHES = 256


class ConstantChecks:
    """Compares a shield's recorded constants with some environments, and warns once.

    It is not ``active`` under ``allow_mismatch``, for a shield with no such record, or once it has
    warned. With ``numbered``, a warning says which of the environments differs.
    """

    def __init__(
        self, shield: Shield, envs: Sequence[Env], active: bool = True, numbered: bool = False
    ) -> None:
        self._shield, self._envs, self._numbered = shield, list(envs), numbered
        self._records = valid_records(shield.spec.provenance.constants)
        self.active = active and bool(self._records)
        self._watches: list[Watch] = []
        self._parent: ConstantChecks | None = None

    @staticmethod
    def none(shield: Shield) -> "ConstantChecks":
        """Checks that compare nothing. The shield may be one that is still being unpickled."""
        checks = object.__new__(ConstantChecks)
        vars(checks).update(_shield=shield, _envs=[], _watches=[], _parent=None, active=False)
        return checks

    def of_copies(self, envs: Sequence[Env]) -> "ConstantChecks":
        """The checks of copies of its environment. Between them, they warn only once."""
        checks = copy.copy(self)
        checks._envs, checks._parent = list(envs or self._envs), self
        return checks

    def before_reset(self, excused: Callable[[Any], bool] = lambda wrapper: False) -> None:
        """Compare the wrappers, but for the ``excused`` ones, and all that no `reset` assigns."""
        for index, (env, watch) in enumerate(zip(self._envs, self._watching(), strict=False)):
            if found := watch.compare():
                pending = written_names(Reach(roots_of(env), ["reset"]).functions)
                found = [pair for pair in found if not pending & {*map(_name, pair[0]["path"])}]
            self._report(index, [x for x in found if not x[1].endswith("is now absent")])
            if words := watch.other_wrappers(excused):
                self._warn(index, words)
        self._watches = []

    def start(self, which: Bools | None = None) -> None:
        """Episodes have just begun in these environments, or in all."""
        if which is not None and not which.any():
            return
        for index, watch in enumerate(self._watching()):
            if self._includes(which, index) and (found := watch.changes(thoroughly=True)):
                self._report(index, found)

    def step(self, live: Bools | None = None) -> None:
        """The ``live`` environments are about to be stepped."""
        for watch in self._watches or (self._watching() if self.active else ()):
            if found := watch.changes():
                index = self._watches.index(watch)
                if self._includes(live, index):
                    return self._report(index, found)
                watch.forget()
        return None

    def plain(self) -> tuple[Callable[[Any], Any] | None, Any, Any]:
        """For one environment: as long as ``read(holder) == values``, `step` would find nothing."""
        return self._watching()[0].plain() if self.active else (bool, True, True)

    def keep(self, which: Bools) -> None:
        """Drop the other environments."""
        if len(which) == len(self._envs):
            self._envs = list(itertools.compress(self._envs, which))
            self._watches = list(itertools.compress(self._watches, which))

    def _includes(self, rows: Bools | None, index: int) -> bool:
        """One compiled model stands for all the rows of a native vector."""
        return rows is None or bool(rows[index] if len(rows) == len(self._envs) else rows.any())

    def _watching(self) -> list[Watch]:
        if self.active and not self._watches:
            functions = self._shield.spec.functions
            self._watches = [Watch(self._records, env, functions) for env in self._envs]
        return self._watches

    def _report(self, index: int, found: Sequence[tuple[Record, str]]) -> None:
        if found:  # Other code may explain other values, so it is named first.
            clauses = [words for _, words in sorted(found, key=lambda pair: "code" not in pair[0])]
            more = f" ({len(found) - 1} more differ)" if len(found) > 1 else ""
            self._warn(index, clauses[0] + more)

    def _warn(self, index: int, words: str) -> None:
        speaks = self.active and (self._parent is None or self._parent.active)
        self.active, self._watches = False, []
        if self._parent is not None:
            self._parent.active = False
        if speaks:
            which = f"Sub-environment {index}" if self._numbered else "The environment"
            warnings.warn(
                f"{which} is not the model that the shield was made for, so runs may be unsafe: "
                f"{words}. Synthesise a shield for it, or pass allow_mismatch=True "
                "(--allow-mismatch).",
                ShieldGymWarning,
                stacklevel=5,
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_watches": []}


class FetchedChecks(ConstantChecks):
    """For a vector whose environments are in other processes, or are rows of its own arrays.

    Only attributes can be read there. ``made`` are environments built like those in the other
    processes, whose code and wrappers stand for theirs.
    """

    def __init__(self, shield: Shield, vector: Any, made: Sequence[Env], active: bool) -> None:
        super().__init__(shield, made, active, numbered=bool(made))
        self._vector, self._remote, self._steps = vector, bool(made), 0
        records = self._records
        self._fetched = [r for r in records if "code" not in r and self._can_fetch(r["path"])]
        self._records = [record for record in records if record not in self._fetched]
        self._read = operator.attrgetter("num_envs", *(".".join(r["path"]) for r in self._fetched))
        self._is_plain = all(isinstance(r.get("value"), int | float | str) for r in self._fetched)
        self._seen: Any = None

    def before_reset(self, excused: Callable[[Any], bool] = lambda wrapper: False) -> None:
        super().before_reset(excused)
        made, self._envs = self._envs, []
        pending = written_names(Reach(roots_of(made[0]), ["reset"]).functions) if made else set()
        self._fetch([record for record in self._fetched if not pending & {*record["path"]}])

    def start(self, which: Bools | None = None) -> None:
        """To ask other processes is slow, so an automatic reset is compared only now and then."""
        if which is None or (which.any() and self._steps >= _STEPS_BETWEEN_FETCHES):
            self._steps = 0
            self._fetch(self._fetched)

    def step(self, live: Bools | None = None) -> None:
        self._steps += 1
        if not self._remote and self.active and self._fetched:
            with contextlib.suppress(AttributeError, ValueError):
                seen, self._seen = self._seen, self._read(self._vector)
                if self._is_plain and seen == self._seen:
                    return
            self._fetch(self._fetched)

    def _can_fetch(self, path: Sequence[str]) -> bool:
        if not all(label.isidentifier() for label in path):
            return False
        if not self._remote:
            return hasattr(self._vector, path[0])
        # A request that fails would end the worker.
        for env in self._envs:
            *wrappers, core = layers(env)
            value = getattr(core, path[0], ABSENT)
            if value is ABSENT or callable(value) or any(hasattr(x, path[0]) for x in wrappers):
                return False
            try:
                pickle.dumps(value)
            except Exception:
                return False
        return True

    def _fetch(self, records: Sequence[Record]) -> None:
        for record in records if self.active else ():
            first, *rest = record["path"]
            if not self._remote:
                values = [getattr(self._vector, first, ABSENT)]
            elif all(self._vector.call("has_wrapper_attr", first)):
                values = self._vector.get_attr(first)
            else:
                continue
            for index, value in enumerate(values):
                with contextlib.suppress(AttributeError):
                    value = operator.attrgetter(".".join(rest))(value) if rest else value
                if isinstance(value, int | float | str) and value == record.get("value"):
                    continue
                if words := difference(record, value):
                    self._warn(index, words)


def _name(label: str) -> str:
    return label.strip("<>").rpartition(" ")[2]
