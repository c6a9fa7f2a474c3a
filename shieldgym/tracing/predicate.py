"""Traces a predicate on states, such as a `safe` that is a Python function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.tracing.fork_sites import ForkSites
from shieldgym.tracing.interruptions import TypesMatter
from shieldgym.tracing.programs.program import Leaf, Program
from shieldgym.tracing.sandbox import Sandbox
from shieldgym.tracing.stand_ins import Library
from shieldgym.tracing.symbol import Symbol
from shieldgym.tracing.tracer import Tracer


def predicate_program(function: Callable[[Any], Any], n_inputs: int) -> Program:
    """One tree with one output, which is 1 where the function of a float64 array holds."""
    sites = ForkSites()
    try:
        return sites.refine(lambda: _read(Tracer(sites=sites), function, n_inputs))
    except TypesMatter:
        return sites.refine(lambda: _read(Tracer(merging=False, sites=sites), function, n_inputs))


def _read(tracer: Tracer, function: Callable[[Any], Any], n_inputs: int) -> Program:
    library = Library(tracer)
    inputs = [Symbol(tracer, tracer.input(i), np.float64) for i in range(n_inputs)]

    def verdict() -> Leaf:
        holds = Sandbox(tracer, library).copy(function)(library.numpy.array(inputs))
        return Leaf((tracer.graph.number(bool(holds)),))

    return tracer.program([tracer.explore(verdict)], n_inputs, 0, 1)
