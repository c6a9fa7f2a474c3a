"""Runs ``reset`` on symbols, to find what may differ between episodes, however seldom."""

import contextlib
import copy
import itertools
from typing import Any

from shieldgym.adapters.traced.random_draws import Draws
from shieldgym.tracing.forms import contents, form_of
from shieldgym.tracing.hidden import Changes, Hidden
from shieldgym.tracing.interruptions import TypesMatter
from shieldgym.tracing.programs.program import Leaf, NotTraceable
from shieldgym.tracing.sandbox import Sandbox, Slot
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.tracer import Tracer

_MOST_RUNS = 48


def note_resets(env: Any, changes: Changes) -> None:
    """Add the slots that a reset may leave with another value than they have now.

    Those are the ones that it draws, and those that an episode's last step changed for good.
    Where it cannot be traced, only what real resets have shown is known.
    """
    tracer, before, runs = Tracer(patience=8), Changes(), itertools.count()
    before.forms = {slot: copy.copy(forms) for slot, forms in changes.forms.items()}
    before.real = set(changes.real)
    for slot, form in changes.at_end:
        before.add(slot, form)
    library = Library(tracer)
    draws, hidden = Draws(tracer, library), Hidden(tracer, before)

    def reset() -> Leaf:
        if next(runs) == _MOST_RUNS:
            tracer.refuse("it has too many paths")
        draws.begin()
        hidden.begin()
        sandbox = Sandbox(tracer, library, draws.stand_in, hidden.recall)
        sandbox.copy(env).reset(seed=None)
        restored: set[Slot] = set()
        for slot, old, new in sandbox.slots():
            if contents(old, _any_object) == contents(new, _any_object):
                restored.add(slot)
            elif slot not in changes.forms:
                changes.add(slot, form_of(old))
                changes.add(slot, form_of(new, sandbox=sandbox))
                changes.by_reset.add(slot)
        for slot, form in changes.at_end:
            if slot not in restored:
                changes.add(slot, form)
        return Leaf()

    with contextlib.suppress(NotTraceable, TypesMatter):
        tracer.explore(reset)


def _any_object(value: Any) -> None:
    """A reset may well build a new object that is like the old one."""
