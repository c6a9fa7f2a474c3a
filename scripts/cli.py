"""The ``shieldgym`` command. It loads only the command that is asked for, so help is instant."""

import importlib
import sys

import shieldgym
from shieldgym.errors import unknown

COMMANDS = {
    "synthesize": "Compute a shield for an environment.",
    "compact": "Shrink a shield to an equivalent decision tree.",
    "train": "Learn the cheapest policy under a shield.",
    "evaluate": "Measure a policy's safety and cost.",
    "verify": "Search a shield for leaks.",
    "explain": "Say why a shield forbids an action in a state.",
    "simulate": "Run a policy, and save a plot, a CSV file or a GIF.",
    "plot": "Draw a shield as a map of allowed actions.",
    "info": "Describe a shield file.",
    "envs": "List the built-in models and their presets.",
    "diff": "Compare two shields.",
    "convert": "Write a shield in another tool's format, or in ours.",
    "export": "Write a shield as C, Python or Graphviz source.",
    "reproduce": "Repeat the paper's table or its twelve queries.",
}

HELP = """\
Usage: shieldgym COMMAND [OPTIONS]

Safety shields for Gymnasium environments.

Commands:
{commands}

`shieldgym COMMAND --help` gives a command's options, and `shieldgym --version` the version.

Example:
  shieldgym synthesize --env CartPole-v1 --safe "not terminated" --out shield.json
  shieldgym evaluate --env CartPole-v1 --shield shield.json"""


def main() -> None:
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in ("--help", "-h"):
        print(HELP.format(commands="\n".join(f"  {k:<12}{v}" for k, v in COMMANDS.items())))
    elif name == "--version":
        print(f"shieldgym {shieldgym.__version__}")
    elif name in COMMANDS:
        from shieldgym.scripts.console import run

        run(importlib.import_module(f"shieldgym.scripts.{name}").main, name, arguments)
    else:
        print(f"error: {unknown('command', name, COMMANDS)}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
