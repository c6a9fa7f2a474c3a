"""A newcomer's first two commands, with nothing compiled, in turns with release 1's."""

import subprocess
import sys
import tempfile

from benchmarks.measuring import in_turns, ratios, show
from benchmarks.release_1 import variables

COMMANDS = (
    ["synthesize", "--env", "bouncing_ball", "--out", "shield.json"],
    ["compact", "shield.json", "--out", "compact.json"],
)


def first_use(old):
    """Release 1 samples the ball by default, and today's source proves it."""
    with tempfile.TemporaryDirectory() as folder:
        settings = variables(old) | {"NUMBA_CACHE_DIR": folder}
        for command in COMMANDS:
            words = [sys.executable, "-P", "-m", "shieldgym.scripts.cli", *command]
            subprocess.run(words, cwd=folder, env=settings, check=True, capture_output=True)


def main():
    before, now = in_turns(lambda: first_use(True), lambda: first_use(False), rounds=3, warm=False)
    show("First synthesize and compact: time over release 1's", ratios(now, before), "<= 0.5")
    show("  seconds", now)


if __name__ == "__main__":
    main()
