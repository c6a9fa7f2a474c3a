import io
import sys
from types import SimpleNamespace

import pytest

from shieldgym.runtime import compile_time, jit, progress
from shieldgym.runtime.compile_time import CLOCK
from shieldgym.runtime.progress import COMPILING, Progress


@pytest.fixture
def wait(monkeypatch):
    """Time passes only when a test says so."""
    now = [0.0]
    for module in (progress, compile_time):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: sum(now)))
    return now.append


def compile_for(wait, seconds):
    with CLOCK.counting():
        wait(seconds)
        with CLOCK.counting():
            pass


def test_compiling_is_named_once_and_sets_no_pace(wait, capsys):
    with Progress(), Progress("Working", 100) as bar:
        for piece in range(100):
            compile_for(wait, 30 * (piece in (0, 3, 20)))
            wait(0.25)
            bar.advance()
    assert capsys.readouterr().err.splitlines()[:3] == [
        f"Working: {COMPILING}",
        "Working: 2%",
        "Working: 22%, about 20 s left",
    ]


def test_a_few_pieces_or_a_quick_start_give_no_estimate(wait, capsys):
    for total, seconds in ((6, [10] * 6), (1000, [0.02] * 40)):
        with Progress("Working", total) as bar:
            for spent in seconds:
                wait(spent)
                bar.advance()
        said = capsys.readouterr().err
        assert "%" in said
        assert "left" not in said


def test_short_or_unshown_compiling_says_nothing(wait, capsys):
    with Progress("Working", 1, show=False):
        compile_for(wait, 30)
    with Progress("Working", 1):
        compile_for(wait, 0.2)
    compile_for(wait, 30)
    assert not capsys.readouterr().err


def test_a_terminal_shows_it_between_stages_too(wait, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: True, raising=False)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with Progress():
        compile_for(wait, 2)
        with Progress("Working [x]", 5):
            compile_for(wait, 2)
    assert f"shieldgym: {COMPILING}" in screen.getvalue()
    assert f"Working [x]: {COMPILING}" in screen.getvalue()


def test_the_clock_hears_numba_compile_and_not_run():
    double, heard = jit.inlined(lambda x: 2 * x), []
    with CLOCK.watched(lambda: heard.append(CLOCK.running)):
        assert double(1) + double(2) == 6
    assert heard == [True, False]
