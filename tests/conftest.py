import os
import warnings
from importlib import import_module
from typing import NamedTuple

import pytest
from hypothesis import settings

import shieldgym

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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

    def shield(name, preset=None):
        if (name, preset) not in shields:
            with warnings.catch_warnings():
                warnings.simplefilter("error", shieldgym.ShieldGymWarning)
                if preset == "paper":
                    warnings.filterwarnings("ignore", ".*The shield leaks")
                shields[name, preset] = shieldgym.synthesize(make_env(name), preset=preset)
        return shields[name, preset]

    return shield
