"""The benchmarks are too slow to run here, but they must import, and must notice a slow job."""

import importlib
import pkgutil

import pytest

import benchmarks
from benchmarks.against_commit import is_slower


@pytest.mark.parametrize("name", [m.name for m in pkgutil.iter_modules(benchmarks.__path__)])
def test_a_benchmark_imports(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


class Scripted:
    def __init__(self, seconds, error=None):
        self.send, self.receive, self.run = len, lambda: error, lambda _: seconds


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (Scripted(1.0), Scripted(1.04), False),
        (Scripted(1.0), Scripted(1.06), True),
        (Scripted(1.0, "It has no such option."), Scripted(9.0), False),
        (Scripted(1.0), Scripted(0.1, "It crashed."), True),
    ],
)
def test_a_slower_or_failing_job_is_reported(old, new, expected):
    assert is_slower("A job", (old, new), cpu=False) == expected
