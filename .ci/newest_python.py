"""Prints the path of a Python that is newer than this one, for `make test`. It may print nothing.

It takes the newest on the PATH or in pyenv. If that is older than `WANTED`, and micromamba is
present, it takes `WANTED` from conda-forge, into the folder that is its argument.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

WANTED = 14
ASK = "import ensurepip, sys; assert sys.version_info[3] == 'final'; print(sys.version_info[1])"


def runs_as(python: Path, minor: int) -> bool:
    """A pyenv shim exists for every version, but only runs those that are selected."""
    try:
        answer = subprocess.run([python, "-c", ASK], capture_output=True).stdout
    except OSError:
        return False
    return answer.strip() == b"%d" % minor


def newest_installed() -> tuple[int, Path | None]:
    """The minor version and the path of the newest Python. The path is None if that is this one."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *sorted(pyenv.glob("versions/*/bin"))]
    found = [
        (int(match[1]), python)
        for folder in folders
        for python in folder.glob("python3.*")
        if (match := re.fullmatch(r"python3\.([0-9]+)", python.name))
    ]
    for minor, python in sorted(found, reverse=True):
        if minor > sys.version_info[1] and runs_as(python, minor):
            return minor, python
    return sys.version_info[1], None


def from_conda_forge(folder: Path) -> Path | None:
    python = folder / "bin" / f"python3.{WANTED}"
    if not runs_as(python, WANTED) and (micromamba := shutil.which("micromamba")):
        create = ["create", "-y", "-q", "-p", folder, "-c", "conda-forge", f"python=3.{WANTED}"]
        if subprocess.run([micromamba, *create], stdout=sys.stderr).returncode:
            print(f"micromamba could not install Python 3.{WANTED}.", file=sys.stderr)
    return python if runs_as(python, WANTED) else None


minor, python = newest_installed()
if minor < WANTED:
    python = from_conda_forge(Path(sys.argv[1]).resolve()) or python
if python is not None:
    print(python)
