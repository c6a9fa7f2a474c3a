"""Reads a plain function from a state to a truth as a program."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shieldgym.compiling.function_copies import rebind
from shieldgym.programs.program import Leaf, Program
from shieldgym.tracing.library import Library
from shieldgym.tracing.paths import Tracer
from shieldgym.tracing.symbol import Symbol


def predicate_program(function: Callable[[Any], Any], n_inputs: int) -> Program:
    """One tree with one output, which is 1 where the function of a float64 array holds."""
    tracer = Tracer()
    library, inputs = Library(tracer), [tracer.input(i) for i in range(n_inputs)]

    def verdict() -> Leaf:
        state = np.array([Symbol(tracer, node, np.float64) for node in inputs], object)
        copy = rebind(function, lambda copy: copy, library.stand_in, library.builtins)
        return Leaf((tracer.graph.number(bool(copy(state))),))

    return Program(tracer.graph, (tracer.explore(verdict),), n_inputs, 0, 1)
