import os
from pathlib import Path

import psutil
import pytest

from shieldgym import compact
from shieldgym.runtime import compile_ahead
from shieldgym.runtime.compile_ahead import compiling_ahead
from shieldgym.runtime.compile_time import CLOCK
from shieldgym.shields.compaction import corners, lookahead, minimal
from shieldgym.shields.compaction.search import rehearse
from tests.shields.compaction.samples import random_grid


def leave_a_mark():
    Path(os.environ["MARK"]).write_text(str(os.getpid()))


@pytest.fixture
def mark(tmp_path, monkeypatch):
    monkeypatch.setenv("MARK", str(tmp_path / "mark"))
    monkeypatch.setattr(compile_ahead, "count_workers", lambda _: 2)
    return tmp_path / "mark"


def test_a_second_process_runs_only_if_this_one_compiles(mark):
    with compiling_ahead(leave_a_mark):
        pass
    assert not mark.exists()
    with compiling_ahead(leave_a_mark), CLOCK.counting():
        pass
    assert int(mark.read_text()) != os.getpid()


def test_it_ends_with_the_work_that_started_it(mark):
    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), compiling_ahead(leave_a_mark), CLOCK.counting():
        raise KeyboardInterrupt
    assert set(psutil.Process().children()) <= before


def test_the_rehearsal_compiles_just_what_the_search_calls():
    rehearse()
    values = [value for module in (corners, lookahead, minimal) for value in vars(module).values()]
    kernels = [value for value in values if getattr(value, "targetoptions", {}).get("nogil")]
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 8
    for seed in range(4):
        compact(random_grid(seed, longest=30), effort=0.1)
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 8
