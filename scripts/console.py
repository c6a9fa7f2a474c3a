"""How every command runs: parsed by typer, with one-line errors and a clean ``--json``.

A command is a function ``main`` that returns a `Report`. Its parameters are typer options, or
dataclasses of them, and its docstring ends with an example. It imports heavy modules in its body.
"""

import contextlib
import dataclasses
import gc
import inspect
import json
import math
import signal
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, NoReturn

import typer

from shieldgym.errors import ShieldGymError, ShieldGymWarning, one_line
from shieldgym.runtime.progress import Progress

FAILED, INTERRUPTED = 2, 130
"""Exit codes. 1 is left for a finding: a leak, or shields that differ."""

_AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


class Report(NamedTuple):
    """The result of a command: ``data`` is printed under ``--json``, and ``text`` otherwise."""

    data: Mapping[str, Any]
    text: str
    exit_code: int = 0


Command = Callable[..., Report]


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Lay out rows of cells as a plain table."""
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def run(command: Command, name: str, arguments: Sequence[str] | None = None) -> NoReturn:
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


def invoke(command: Command, name: str, arguments: Sequence[str]) -> int:
    """Run a command and return its exit code."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["--help", "-h"]})(_for_typer(command))
    # With --json, whatever a user's environment prints must stay off standard output.
    chatter = sys.stderr if "--json" in arguments else sys.stdout
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(chatter):
            warnings.simplefilter("always", ShieldGymWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            parser = typer.main.get_command(app)
            with parser.make_context(f"shieldgym {name}", list(arguments)) as context:
                report, as_json = parser.invoke(context)
        print(json.dumps(_plain(report.data)) if as_json else _printable(report.text), flush=True)
        return int(report.exit_code)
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
    return FAILED


def _for_typer(command: Command) -> Callable[..., tuple[Report, bool]]:
    """The command with each dataclass of options spread into its fields, and with ``--json``."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }

    def call(as_json: bool, **values: Any) -> tuple[Report, bool]:
        for name, group in groups.items():
            values[name] = group(*(values.pop(field.name) for field in dataclasses.fields(group)))
        return command(**values), as_json

    flat: list[inspect.Parameter] = []
    for name, parameter in own.items():
        flat += (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    keyword = inspect.Parameter.KEYWORD_ONLY
    flat.append(inspect.Parameter("as_json", keyword, default=False, annotation=_AsJson))
    vars(call)["__signature__"] = inspect.Signature([p.replace(kind=keyword) for p in flat])
    call.__doc__, call.__annotations__ = command.__doc__, {p.name: p.annotation for p in flat}
    return call


def _say(level: str, message: object) -> None:
    print(f"{level}: {_printable(' '.join(str(message).split()))}", file=sys.stderr)


def _printable(text: str) -> str:
    """Escape control codes, since names from a file could hold some."""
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
