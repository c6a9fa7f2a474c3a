"""The package as others install it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import shieldgym

ROOT = Path(__file__).parents[1]
SOURCES = ["shieldgym", "envs", "agents", "scripts"]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    for name in SOURCES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Copy"]):
        subprocess.run(["git", *words], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([*PIP, "wheel", *OFFLINE, "-w", folder, repository], check=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_has_every_source_file_under_one_name(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    files = [
        p.relative_to(ROOT)
        for n in SOURCES
        for p in (ROOT / n).rglob("*")
        if p.suffix in (".py", ".toml", ".typed")
    ]
    expected = {f"shieldgym/{path}".replace("shieldgym/shieldgym/", "shieldgym/") for path in files}
    assert {name for name in names if ".dist-info" not in name} == expected
    assert "shieldgym/py.typed" in names


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_commands_run_beside_a_users_own_envs_and_agents(source, wheel, repository, tmp_path):
    site, project = tmp_path / "site", tmp_path / "project"
    requirement = wheel if source == "wheel" else f"git+{repository.as_uri()}"
    install = [*PIP, "install", *OFFLINE, "--no-compile", "--target", site, requirement]
    subprocess.run(install, check=True)
    for kernel in (ROOT / "shieldgym").rglob("*.nb[ic]"):  # Other tests have compiled these.
        if (copy := site / kernel.relative_to(ROOT)).parents[1].exists():
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(kernel, copy)
    for name, text in [
        (
            "envs",
            "import gymnasium as g; g.register('Mine-v0', 'shieldgym.envs.water_tank:WaterTank')",
        ),
        ("agents", "raise ImportError"),
    ]:
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text(text)
    # -S leaves out the editable install, so only the installed copy can be found.
    paths = os.pathsep.join(map(str, [project, site, Path(pytest.__file__).parents[1]]))

    def command(*words):
        script = [sys.executable, "-S", site / "bin" / "shieldgym", *words, "--json"]
        done = subprocess.run(
            script,
            cwd=project,
            env=os.environ | {"PYTHONPATH": paths},
            stdout=subprocess.PIPE,
            check=True,
        )
        return json.loads(done.stdout)

    shutil.copy(ROOT / "tests/fixtures/shield-v1-grid.json", project / "shield.json")
    options = ["--env", "envs:Mine-v0", "--shield", "shield.json"]
    assert command("evaluate", *options, "--runs", "5")["unsafe_runs"] == 0
    if source == "wheel":
        assert command("synthesize", "--env", "random_walk", "--out", "w.json")["n_cells"] == 40_000
        command("train", *options, "--steps", "1000", "--out", "run")
        assert (project / "run" / "agent.zip").exists()


def test_importing_is_light():
    code = "import sys, shieldgym; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "matplotlib", "numba", "scipy"} & set(loaded)


def test_the_core_never_loads_torch():
    code = "import sys; from shieldgym import *; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_every_public_name_is_documented_and_visible_to_type_checkers():
    source = Path(shieldgym.__file__).read_text()
    for name in shieldgym.__all__:
        assert getattr(shieldgym, name).__doc__
        assert f"import {name} as {name}\n" in source
