"""Runs the same code under release 1 and under today's source, to time them in turns."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

COMMIT = "e522b19"
ROOT = Path(__file__).resolve().parents[1]

_SERVER = """
import json, sys
names, answers, sys.stdout = {}, sys.stdout, sys.stderr
for line in sys.stdin:
    exec(json.loads(line), names)
    print(json.dumps(names.pop("answer", None)), file=answers, flush=True)
"""


def release_1() -> Path:
    """A folder that holds release 1 as it is installed. It is taken from git once."""
    folder = ROOT / "build" / "release-1"
    if not (folder / "shieldgym" / "scripts").exists():
        shutil.rmtree(folder, ignore_errors=True)
        parts = ["shieldgym", "envs", "agents", "scripts"]
        packed = subprocess.check_output(["git", "-C", str(ROOT), "archive", COMMIT, *parts])
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        for part in parts[1:]:
            (folder / part).rename(folder / "shieldgym" / part)
    return folder


def variables(old: bool) -> dict[str, str]:
    """The environment of a process that imports one release. Start it with ``python -P``."""
    folders = [release_1()] * old + [ROOT]
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}


class Process:
    """An interpreter that stays warm. Code that it runs may set ``answer``."""

    def __init__(self, old: bool, setup: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVER],
            env=variables(old),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        source = Path(self.run("import shieldgym; answer = shieldgym.__file__"))
        assert source.is_relative_to(release_1()) == old, source
        self.run(setup)

    def run(self, code: str) -> Any:
        print(json.dumps(code), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def peak_bytes(self) -> int:
        return self.run(
            "import resource; answer = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024"
        )

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()
