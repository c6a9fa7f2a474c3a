"""The options of every command that makes an environment."""

import ast
import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from shieldgym.errors import ShieldGymError, quoted

if TYPE_CHECKING:
    from shieldgym.adapters.layers import Env

_ENV_HELP = "A built-in model (see `shieldgym envs`), a Gymnasium id, or module:Id."

EnvName = Annotated[str, typer.Option("--env", metavar="NAME", help=_ENV_HELP)]
OptionalEnvName = Annotated[str | None, typer.Option("--env", metavar="NAME", help=_ENV_HELP)]
EnvKwargs = Annotated[
    str | None,
    typer.Option(metavar="JSON", help="The environment's arguments: JSON, or 'a=1, b=False'."),
]
Variables = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Names for the state's entries, in order: x,v."),
]
Safe = Annotated[
    str | None,
    typer.Option(
        metavar="EXPRESSION",
        help="What must always hold. It may read the step's reward and terminated.",
    ),
]
PickedActions = Annotated[
    str | None,
    typer.Option(
        "--actions",
        metavar="LIST",
        help="The actions to pick from a Box: '-2,0,2', or '[[0,1],[1,0]]'.",
    ),
]
AllowMismatch = Annotated[
    bool,
    typer.Option("--allow-mismatch", help="Accept a shield made for another model or parameters."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Workers = Annotated[int | None, typer.Option(help="Threads or processes. [default: all cores]")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to spread the work on.")
]


def parse_kwargs(text: str | None, option: str = "--env-kwargs") -> dict[str, Any]:
    """Read a JSON object, a Python dict, or ``name=value`` pairs."""
    from shieldgym.spec.tokens import Tokens

    source = Tokens(text or "", option).text.strip()
    try:
        if source.startswith("{"):
            return dict(_literal(source))
        call: Any = ast.parse(f"f({source}\n)", mode="eval").body
        if call.args or any(keyword.arg is None for keyword in call.keywords):
            raise ValueError
        return {k.arg: _literal(ast.unparse(k.value), words=True) for k in call.keywords}
    except (AttributeError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        raise ShieldGymError(
            f"Cannot read {option} {quoted(text)}. Write JSON, as in '{{\"gravity\": 9.0}}', "
            "or pairs, as in 'gravity=9.0, name=\"text\"', with a point in decimals."
        ) from None


def parse_actions(text: str | None) -> Any:
    """Read the value of ``--actions``."""
    from shieldgym.spec.tokens import Tokens

    if text is None:
        return None
    try:
        actions = _literal(Tokens(text, "--actions").text.strip())
    except (MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        raise ShieldGymError(f"Cannot read --actions {quoted(text)}. Write '-2,0,2'.") from None
    return list(actions) if isinstance(actions, list | tuple) else [actions]


def as_count(number: float | None) -> Any:
    """Lets a large count be typed as 1e8. What is not whole is left for the callee to refuse."""
    return int(number) if number is not None and number.is_integer() else number


def open_env(name: str, kwargs: str | None) -> "Env":
    """Make an environment from ``--env`` and ``--env-kwargs``."""
    from shieldgym.adapters.env_names import make_env

    return make_env(name, parse_kwargs(kwargs))


def _literal(source: str, words: bool = False) -> Any:
    try:
        return json.loads(source)
    except json.JSONDecodeError:
        if words and source.isidentifier() and source not in ("True", "False", "None"):
            return source
        return ast.literal_eval(source)
