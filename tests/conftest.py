import gc
import os
import threading
import warnings
from importlib import import_module
from typing import NamedTuple

import pytest
from hypothesis import settings
from numba.core import event

import shieldgym

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


class OneCompilerAtATime(event.Listener):
    """Makes a worker wait for a kernel that another is compiling, and load it from the cache.

    That also keeps two workers from writing one index of numba's cache, which has no lock.
    """

    def __init__(self):
        self._file, self._holders, self._lock = os.open(__file__, os.O_RDONLY), 0, threading.Lock()

    def on_start(self, _):
        self._count(1)

    def on_end(self, _):
        self._count(-1)

    def _count(self, change):
        import fcntl

        with self._lock:
            self._holders += change
            if self._holders == (change > 0):
                fcntl.flock(self._file, fcntl.LOCK_EX if self._holders else fcntl.LOCK_UN)


def pytest_configure(config):
    # By default a tenth of the time goes to searching torch's and numba's objects for garbage.
    gc.set_threshold(50_000, 20, 100)
    if hasattr(config, "workerinput") and os.name == "posix":
        event.register("numba:compiler_lock", OneCompilerAtATime())


def pytest_collection_finish():
    gc.freeze()


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder: cli("info", path)."""
    from shieldgym.scripts.console import invoke

    monkeypatch.chdir(tmp_path)

    def call(name, *arguments):
        capsys.readouterr()
        command = import_module(f"shieldgym.scripts.{name}").main
        code = invoke(command, name, [str(argument) for argument in arguments])
        return Result(code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def preset():
    """The shield of a built-in model's preset, made once: preset("water_tank")."""
    from shieldgym.adapters.env_names import make_env

    shields = {}

    def shield(name, preset=None, **options):
        if (key := (name, preset, *sorted(options.items()))) not in shields:
            with warnings.catch_warnings():
                warnings.simplefilter("error", shieldgym.ShieldGymWarning)
                if preset == "paper":
                    warnings.filterwarnings("ignore", ".*The shield leaks")
                shields[key] = shieldgym.synthesize(make_env(name), preset=preset, **options)
        return shields[key]

    return shield
