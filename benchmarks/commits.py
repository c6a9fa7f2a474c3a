"""Runs code in a process that has imported an earlier commit of shieldgym, or the working tree."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

BASELINE = "417ea24"
"""The last release."""
ROOT = Path(__file__).resolve().parents[1]

_SERVER = """
import json, sys
names, answers, sys.stdout = {}, sys.stdout, sys.stderr
exec("import shieldgym; from benchmarks.jobs import *", names)
for line in sys.stdin:
    print(json.dumps(eval(json.loads(line), names)), file=answers, flush=True)
"""


def checkout(commit: str) -> Path:
    """A folder under build/ that holds a commit as it is installed. It is taken from git once."""
    git = ["git", "-C", str(ROOT)]
    found = subprocess.run([*git, "rev-parse", "--verify", "-q", commit], stdout=subprocess.PIPE)
    if found.returncode:
        raise SystemExit(f"This clone has no commit {commit}. Name another, or fetch the history.")
    folder = ROOT / "build" / "commits" / found.stdout.decode()[:12]
    if not (folder / "shieldgym" / "scripts").exists():
        shutil.rmtree(folder, ignore_errors=True)
        parts = ["shieldgym", "envs", "agents", "scripts"]
        packed = subprocess.check_output([*git, "archive", commit, *parts])
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        for part in parts[1:]:
            (folder / part).rename(folder / "shieldgym" / part)
    return folder


def variables(commit: str | None) -> dict[str, str]:
    """The environment in which ``python -P`` imports a commit, or the working tree for None."""
    folders = [ROOT] if commit is None else [checkout(commit), ROOT]
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}


class Process:
    """An interpreter that evaluates expressions over the names in `benchmarks.jobs`."""

    def __init__(self, commit: str | None) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVER],
            env=variables(commit),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        source = Path(self.run("shieldgym.__file__"))
        assert source.parents[1] == (checkout(commit) if commit else ROOT), source

    def send(self, expression: str) -> None:
        print(json.dumps(expression), file=self._process.stdin, flush=True)

    def receive(self) -> Any:
        return json.loads(self._process.stdout.readline())

    def run(self, expression: str) -> Any:
        self.send(expression)
        return self.receive()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()
