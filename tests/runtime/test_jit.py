"""Kernels still compile when numba's private classes change, or our own do."""

import importlib
import sys

import numpy as np
import pytest
from numba.core import codegen, cpu

from shieldgym.runtime import jit, lean_compiler


@pytest.fixture
def changed(monkeypatch):
    """A monkeypatch, after whose changes `jit` imports the lean compiler afresh."""
    monkeypatch.setattr(jit, "_lean_options", jit._lean_options.__wrapped__)
    monkeypatch.setattr("shieldgym.runtime.lean_compiler", lean_compiler)
    monkeypatch.delitem(sys.modules, lean_compiler.__name__)
    return monkeypatch


def sum_of_squares():
    square = jit.piece(lambda x: x * x)

    def total(values):
        result = 0
        for value in values:
            result += square(value)
        return result

    compiled = jit.kernel(total, "bare", cache=False)
    assert compiled(np.arange(4)) == 14
    return type(compiled.overloads[compiled.signatures[0]].library).__name__


def test_this_numba_takes_the_lean_compiler():
    assert sum_of_squares() == "_BareCode"
    assert {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"} < lean_compiler.OPTIONS[
        "piece"
    ].keys()


def test_a_class_that_is_gone(changed):
    changed.delattr(codegen, "JITCodeLibrary")
    assert sum_of_squares() == "JITCodeLibrary"


def test_a_method_that_takes_other_arguments(changed):
    fresh = importlib.import_module(lean_compiler.__name__)
    changed.setattr(fresh._KernelCode, "_optimize_functions", lambda self: None)
    assert sum_of_squares() == "JITCodeLibrary"


def test_options_that_are_gone(changed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "CPUTargetOptions", object)
        assert list(jit._lean_options()["piece"]) == ["pipeline_class"]
    assert sum_of_squares() == "_BareCode"


KERNEL = """
from typing import NamedTuple
from shieldgym.runtime.jit import bare_kernel

class {0}(NamedTuple):
    x: int

@bare_kernel()
def twice(record):
    return 2 * record.x
"""


def test_a_cache_that_names_a_class_which_is_gone(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("Old", "Renamed"):
        (tmp_path / "doubling.py").write_text(KERNEL.format(name))
        module = importlib.import_module("doubling")
        assert module.twice(getattr(module, name)(4)) == 8
        del sys.modules["doubling"]
