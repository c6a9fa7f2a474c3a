import multiprocessing
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from shieldgym.runtime.workers import Workers

MODULE = """
import os, pathlib, time
import gymnasium as gym
from tests.toys import HookedCart

class Slow(HookedCart):
    def simulate_from(self, state, action):
        pathlib.Path(f"worker-{os.getpid()}").touch()
        time.sleep(60)

gym.register("Slow-v0", Slow)
"""


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_no_worker_outlives_its_command(ending, tmp_path, pytestconfig):
    (tmp_path / "slow.py").write_text(MODULE)
    (tmp_path / "shield.json").write_text("earlier")
    command = [sys.executable, "-m", "shieldgym.scripts.cli", "synthesize", "--env", "slow:Slow-v0"]
    command += ["--grid", "x[0,9]:50, v[0,1]:50", "--safe", "x < 8", "--workers", "2"]
    command += ["--no-certified"]
    process = subprocess.Popen(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(pytestconfig.rootpath)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(tmp_path.glob("worker-*"))) < 2:
        assert process.poll() is None
        time.sleep(0.05)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(ending)
    errors = process.communicate(timeout=30)[1]
    deadline = time.monotonic() + 20
    while any(map(alive, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(alive, children))
    assert (tmp_path / "shield.json").read_text() == "earlier"
    if ending != signal.SIGKILL:
        lines = [x for x in errors.splitlines() if not x.startswith(("State:", "Actions:", "Way:"))]
        said = [line for line in lines if not line.endswith("first use only")]
        assert (process.returncode, said) == (130, ["error: Interrupted."])


def squares(numbers):
    with Workers(2, workers=2, threaded=False) as pool:
        return list(pool.map(lambda power, number: number**power, numbers))


def test_work_stays_in_a_process_that_may_not_have_children(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert squares([1, 2, 3]) == [1, 4, 9]
