"""A newcomer's first two commands, with nothing compiled, in turns with an earlier commit's.

python -m benchmarks.cold_start [COMMIT]
"""

import subprocess
import sys
import tempfile

from benchmarks.commits import BASELINE, variables
from benchmarks.measuring import in_turns, ratios, show

COMMANDS = (
    ["synthesize", "--env", "bouncing_ball", "--out", "shield.json"],
    ["compact", "shield.json", "--out", "compact.json"],
)


def first_use(commit):
    with tempfile.TemporaryDirectory() as folder:
        settings = variables(commit) | {"NUMBA_CACHE_DIR": folder}
        for command in COMMANDS:
            words = [sys.executable, "-P", "-m", "shieldgym.scripts.cli", *command]
            subprocess.run(words, cwd=folder, env=settings, check=True, capture_output=True)


def main(commit=BASELINE):
    before, now = in_turns(lambda: first_use(commit), lambda: first_use(None), rounds=3, warm=False)
    show(f"First synthesize and compact: time over {commit}'s", ratios(now, before), "<= 1")
    show("  seconds", now)


if __name__ == "__main__":
    main(*sys.argv[1:2])
