"""Every speed and memory ratio: ``python -m benchmarks``. Each part runs in its own process."""

import subprocess
import sys

PARTS = {
    "against_commit": "main",
    "cold_start": "main",
    "synthesis": "main",
    "integration": "main",
    "played_steps": "main",
    "compaction": "main",
    "learning": "evaluation_speed",
}

if __name__ == "__main__":
    for module, function in PARTS.items():
        print(f"\n# {module}", flush=True)
        code = f"from benchmarks.{module} import {function}; {function}()"
        subprocess.run([sys.executable, "-c", code], check=True)
