"""How every command runs: parsed by typer, with one-line errors and a clean ``--json``.

A command is a function ``main`` with typer options, whose docstring ends with an example. It
imports heavy modules inside its body, prints through `report`, and may return an exit code.
"""

import contextlib
import gc
import json
import math
import signal
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, TextIO

import typer

from shieldgym.errors import ShieldGymError, ShieldGymWarning, one_line
from shieldgym.runtime.progress import Progress

FAILED, INTERRUPTED = 2, 130
"""Exit codes. 1 is left for a finding: a leak, or shields that differ."""

_results: list[TextIO] = []


def report(as_json: bool, data: Mapping[str, Any], text: str) -> None:
    """Print a command's result on standard output: ``data`` as JSON, or else ``text``."""
    stream = _results[-1] if _results else sys.stdout
    print(json.dumps(_plain(data)) if as_json else _printable(text), file=stream, flush=True)


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Lay out rows of cells as a plain table."""
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def run(
    command: Callable[..., int | None], name: str, arguments: Sequence[str] | None = None
) -> NoReturn:
    """Run a command and exit."""
    # `python scripts/x.py` would let scripts/envs.py hide a user's own `envs` package.
    sys.path[:] = [entry for entry in sys.path if entry != str(Path(__file__).resolve().parent)]
    gc.set_threshold(20_000)  # Importing and compiling make many objects, and little garbage.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Progress():
            sys.exit(invoke(command, name, sys.argv[1:] if arguments is None else arguments))
    finally:
        signal.signal(signal.SIGTERM, previous)


def invoke(command: Callable[..., int | None], name: str, arguments: Sequence[str]) -> int:
    """Run a command and return its exit code."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["--help", "-h"]})(command)
    # With --json, whatever a user's environment prints must stay off standard output.
    chatter = sys.stderr if "--json" in arguments else sys.stdout
    _results.append(sys.stdout)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(chatter):
            warnings.simplefilter("always", ShieldGymWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            parser = typer.main.get_command(app)
            with parser.make_context(f"shieldgym {name}", list(arguments)) as context:
                return int(parser.invoke(context) or 0)
    except typer.Exit as stop:
        return stop.exit_code
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        return FAILED
    except MemoryError:
        _say("error", "Out of memory. Use a smaller grid or fewer runs.")
    except (ShieldGymError, OSError) as error:
        _say("error", error)
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export its usage errors.
            raise
        _say("error", f"{error.format_message().rstrip('.?')}. See `shieldgym {name} --help`.")
    finally:
        _results.pop()
    return FAILED


def _say(level: str, message: object) -> None:
    print(f"{level}: {_printable(' '.join(str(message).split()))}", file=sys.stderr)


def _printable(text: str) -> str:
    """Names come from files, so they must not reach the terminal as control codes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _plain(value: Any) -> Any:
    """Make a value strict JSON: no numpy types, and null for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
