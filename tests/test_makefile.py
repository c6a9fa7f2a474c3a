"""The Makefile, with a stand-in for Python that only notes what it is asked to do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYTHON = """#!/bin/sh
case "$*" in
  *version_info*) exit {too_old} ;;
  *"config list"*) echo "$CONFIG" ;;
  *"-m venv"*) echo "$*" >> log; mkdir -p .venv/bin; cp "$0" .venv/bin/python ;;
  *) echo "$*" >> log ;;
esac
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("make"), reason="make")


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def make(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    for name, too_old in (("new", 0), ("old", 1)):
        script(tmp_path / name, PYTHON.format(too_old=too_old))

    def run(*words, config=""):
        (tmp_path / "log").write_text("")
        environment = {"PATH": os.environ["PATH"], "CONFIG": config}
        command = ["make", "-s", "PYTHON=./new", *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return (tmp_path / "log").read_text() + done.stdout + done.stderr

    return run


def test_only_a_venv_that_is_too_old_is_made_again(make, tmp_path):
    assert "-m venv .venv" in make()
    assert make() == ""
    shutil.copy(tmp_path / "old", tmp_path / ".venv/bin/python")
    (tmp_path / ".venv/pyvenv.cfg").touch()
    assert make("PYTHON=./old").startswith("shieldgym needs Python 3.11")
    assert make().startswith("-m venv --clear .venv\n-m pip install")


@pytest.mark.parametrize(
    ("words", "config", "ending"),
    [
        ([], "global.timeout='9'", "/whl/cpu"),
        ([], "global.index-url='file:///mirror'", "torch==2.13.0"),
        ([], ":env:.find-links='/wheels'", "torch==2.13.0"),
        (["TORCH_INDEX="], "", "torch==2.13.0"),
        (["TORCH_INDEX=file:///cuda"], "global.index-url='file:///mirror'", "url=file:///cuda"),
    ],
)
def test_torch_is_the_cpu_build_unless_the_user_says_otherwise(make, words, config, ending):
    assert make(*words, config=config).splitlines()[1].endswith(ending)


def test_with_no_newer_python_a_word_says_so(make):
    assert "No newer Python" in make("test-newest", "--old-file=as-installed")


INSTALLS = """#!/bin/sh
PATH=/usr/bin:/bin; mkdir -p "$5/bin"; printf '#!/bin/sh\\necho 14' > "$5/bin/python3.14"
chmod +x "$5/bin/python3.14"; echo "$*"
"""


@pytest.mark.parametrize(
    ("minors", "micromamba", "expected"),
    [
        ((9, 97, 98), INSTALLS, "versions/98/bin/python3.98"),
        ((9, 13), INSTALLS, "conda/bin/python3.14"),
        ((9, 13), "#!/bin/sh\nexit 1", "versions/13/bin/python3.13"),
        ((9, 13), None, "versions/13/bin/python3.13"),
    ],
    ids=["new enough", "from conda-forge", "micromamba fails", "no micromamba"],
)
def test_the_newest_python_that_runs_is_found(tmp_path, minors, micromamba, expected):
    if sys.version_info[1] >= max(minors):
        pytest.skip("This Python is the newest.")
    script(tmp_path / "path/python3.99", "#!/bin/sh\nexit 127")
    for minor in minors:
        script(tmp_path / f"versions/{minor}/bin/python3.{minor}", f"#!/bin/sh\necho {minor}")
    if micromamba:
        script(tmp_path / "path/micromamba", micromamba)
    found = subprocess.check_output(
        [sys.executable, ROOT / ".ci/newest_python.py", tmp_path / "conda"],
        env={"PATH": str(tmp_path / "path"), "PYENV_ROOT": str(tmp_path)},
        text=True,
    )
    assert found == f"{tmp_path}/{expected}\n"
