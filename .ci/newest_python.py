"""Prints the newest CPython on the PATH or in pyenv, if it is newer than the one that runs this."""

import os
import re
import subprocess
import sys
from pathlib import Path

ASK = "import ensurepip, sys; assert sys.version_info[3] == 'final'; print(sys.version_info[1])"


def runs_as(python: Path, minor: int) -> bool:
    """A pyenv shim exists for every version, but only runs those that are selected."""
    try:
        return (
            subprocess.run([python, "-c", ASK], capture_output=True).stdout.strip() == b"%d" % minor
        )
    except OSError:
        return False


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
        print(python)
        break
