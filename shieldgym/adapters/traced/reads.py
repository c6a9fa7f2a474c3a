"""The values that a trace read as constants, and which of them its judged outputs depend on."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

from shieldgym.adapters.constants.recording import Constant, constants_in, records_of
from shieldgym.adapters.exploration import reach_of
from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.inspection.references import Found, Path, Reach, is_instance
from shieldgym.adapters.layers import STEP_METHODS, roots_of
from shieldgym.adapters.traced.trace import StateForm, Trace
from shieldgym.tracing.forms import Form, form_of
from shieldgym.tracing.hidden import Parameter
from shieldgym.tracing.interruptions import TypesMatter
from shieldgym.tracing.number_types import is_real
from shieldgym.tracing.programs.program import NotTraceable
from shieldgym.tracing.slots import ABSENT, Slot
from shieldgym.tracing.tracer import MAX_PATHS, Tracer
from shieldgym.tracing.unknown import find

_MOST_NUMBERS = 64
_SPARE_RUNS = 64


class Reads:
    """Make it before a real step changes the environment that was traced.

    ``others`` are roots besides the environment. ``alike`` are environments of the same class that
    a `simulate` function holds, whose attributes stand for the environment's own.
    """

    def __init__(
        self,
        stepped: HookSimulator,
        trace: Trace,
        forms: dict[StateForm, None],
        names: Collection[str],
        others: Sequence[tuple[Path, Any]],
        alike: Sequence[Any],
    ) -> None:
        self._stepped, self._trace, self._forms, self._names = stepped, trace, forms, names
        read, changing = trace.slots_read, trace.changes.forms

        def was_read(found: Found, named: bool) -> bool:
            slot = found.reference.slot
            if slot in changing or Slot(id(found.holder), found.path[-1]) in changing:
                return False
            if found.reference.kind == "member":  # `super()` and a class's own name go unseen.
                return named or Slot(id(found.holder), found.path[-1]) in read
            return slot in read

        hooks = STEP_METHODS if trace.sets_state else [getattr(stepped.hook, "__name__", "")]
        roots = [*roots_of(stepped.core), *(((), env) for env in alike), *others]
        reach = Reach(roots, hooks, was_read)
        if not reach.is_complete:
            raise NotTraceable(f"it reads too many objects to record them all ({trace.where})")
        self._constants = [*constants_in(reach.found), *_absent(reach, read - changing.keys())]
        tables = trace.disturbances.series(trace.noise_nodes)
        self._constants = [_marked(constant, tables) for constant in self._constants]
        self._ranges = list(map(_ranged, trace.disturbances.parameters(trace.noise_nodes)))
        everything = reach_of(stepped.core, others).found
        self.changing = {own.path for own in everything if own.reference.slot in changing}
        """The paths to what real steps, or some path of the trace, changed."""
        self.shares_observation = trace.changes.shares_observation

    @property
    def paths(self) -> set[Path]:
        return {constant.path for constant in self._constants}

    @property
    def records(self) -> list[dict[str, Any]]:
        """Of every constant that was read, whether it matters or not."""
        return records_of(self._constants)

    def that_matter(self) -> list[Constant]:
        """The ranges of the parameters, and the constants that a proof may rely on."""
        return [*self._ranges, *self._needed_constants()]

    def _needed_constants(self) -> list[Constant]:
        """The constants, less those that are shown to bear on nothing that a proof relies on.

        The step is traced once more, with symbols for them. Whole numbers and truths may open too
        many paths for that, and then only real numbers are tried.
        """
        numeric = {c.slot: form for c in self._constants if (form := _numeric_form(c))}
        real = {slot: form for slot, form in numeric.items() if any(map(is_real, form.kinds()))}
        ends: dict[Any, Any] = {slot: None for slot, _ in self._trace.changes.at_end}
        tries = [numeric | ends, real | ends] if numeric != real else [real | ends]
        for symbolic in filter(None, tries):
            with contextlib.suppress(NotTraceable, TypesMatter):
                idle = (symbolic.keys() & self._trace.slots_read) - self._deciding(symbolic)
                return [constant for constant in self._constants if constant.slot not in idle]
        return self._constants

    def _deciding(self, symbolic: dict[Any, Any]) -> set[Slot]:
        changes = self._trace.changes.copy()
        changes.supposed = set(symbolic)
        for slot, form in [*symbolic.items(), *changes.at_end]:
            if form is not None:
                changes.add(slot, form)
            if form is not None and form.tag == "constant" and isinstance(form.kind, bool):
                changes.add(slot, form_of(not form.kind))
        budget = min(4 * self._trace.runs + _SPARE_RUNS, MAX_PATHS)
        tracer = Tracer(False, MAX_PATHS, self._trace.tracer.merging, self._trace.tracer.sites)
        if self._trace.tracer.cut or self._trace.runs > budget:
            raise NotTraceable("the trace is too large to make again")
        with self._stepped.seeded([0]):
            kind = type(self._trace)
            trace = kind(self._stepped, dict(self._forms), changes, self._names, tracer, budget)
        return trace.deciding_slots()


def _marked(constant: Constant, tables: Sequence[Any]) -> Constant:
    """With a note in its record, if it is or holds one of the series."""
    if not tables or find(constant.value, lambda part: any(part is x for x in tables)) is None:
        return constant
    return constant._replace(record=constant.record | {"series": True})


def _ranged(parameter: Parameter) -> Constant:
    record = {"path": list(parameter.path), "within": [parameter.lows, parameter.highs]}
    return Constant(parameter.path, None, record | {"size": len(parameter.form.kinds())})


def _numeric_form(constant: Constant) -> Form | None:
    """Its form, if symbols can stand for all of it."""
    form = form_of(constant.value)
    if constant.slot is None or not (isinstance(constant.value, bool) or form.kinds()):
        return None
    whole = isinstance(constant.value, bool) or not form.tags() & {"constant", "object"}
    return form if whole and len(form.kinds()) <= _MOST_NUMBERS else None


def _absent(reach: Reach, read: Collection[Slot]) -> list[Constant]:
    """The attributes that were looked for and were not there, as by `getattr` with a default."""
    holders = [*reach.roots, *((own.path, own.reference.value) for own in reach.found)]
    return [
        Constant.of((*path, name), ABSENT)
        for path, holder in holders
        if is_instance(holder)
        for name in sorted(name for owner, name in read if owner == id(holder))
        if name[:2] != "__" and not hasattr(type(holder), name) and not hasattr(holder, name)
    ]
