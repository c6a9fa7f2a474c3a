"""The options that several commands share.

A command takes a whole group of options as one parameter, whose type is one of the records here.
"""

import ast
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from shieldgym.errors import ShieldGymError, quoted

if TYPE_CHECKING:
    from shieldgym.adapters.layers import Env
    from shieldgym.shields.base import Shield

ENV_HELP = "A built-in model (see `shieldgym envs`), a Gymnasium id, or module:Id."
_UNREADABLE = (AttributeError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError)

ShieldFile = Annotated[
    Path, Argument(metavar="FILE", help="A shield from shieldgym, GridShielding.jl or stratetrees.")
]
ShieldPath = Annotated[
    Path | None, Option("--shield", metavar="FILE", help="The shield to act under. [default: none]")
]
EnvKwargs = Annotated[
    str | None, Option(metavar="JSON", help="The environment's arguments: JSON, or 'a=1, b=False'.")
]
Safe = Annotated[
    str | None,
    Option(
        metavar="EXPRESSION",
        help="What must always hold. It may read the step's reward and terminated.",
    ),
]
AllowMismatch = Annotated[
    bool, Option("--allow-mismatch", help="Accept a shield made for another model or parameters.")
]
MaxSteps = Annotated[
    int | None, Option(help="Cut episodes short. [default: the environment's limit, or 1000]")
]
Runs = Annotated[int, Option(help="How many episodes to run.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Workers = Annotated[int | None, Option(help="Threads or processes. [default: all cores]")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to spread the work on.")
]


@dataclass(frozen=True)
class Environment:
    """Which environment to make."""

    env: Annotated[str, Option("--env", metavar="NAME", help=ENV_HELP)]
    env_kwargs: EnvKwargs = None

    def make(self, **more: Any) -> "Env":
        from shieldgym.adapters.env_names import make_env

        return make_env(self.env, parse_kwargs(self.env_kwargs) | more)


@dataclass(frozen=True)
class Specification:
    """The rule, and the names and actions that it speaks of."""

    safe: Safe = None
    variables: Annotated[
        str | None, Option(metavar="NAMES", help="Names for the state's entries, in order: x,v.")
    ] = None
    actions: Annotated[
        str | None,
        Option(
            metavar="LIST", help="The actions to pick from a Box: '-2,0,2', or '[[0,1],[1,0]]'."
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return vars(self) | {"actions": None if self.actions is None else _actions(self.actions)}


@dataclass(frozen=True)
class Loader:
    """What another tool's shield file does not say."""

    outside: Annotated[
        str | None,
        Option(
            metavar="safe|unsafe",
            help="For another tool's file: what holds outside its grid. [default: unsafe]",
        ),
    ] = None
    action_sets: Annotated[
        str | None,
        Option(
            metavar="FILE|JSON",
            help="For a stratetrees file: what its leaves' ids mean, as its zip or as JSON.",
        ),
    ] = None

    def load(self, path: Path) -> "Shield":
        from shieldgym.shields.formats.load import load

        return load(path, outside=self.outside, action_sets=self.action_sets)


@dataclass(frozen=True)
class Policy:
    """Who chooses the actions."""

    agent: Annotated[
        Path | None, Option(metavar="DIR", help="A run folder that `train` wrote.")
    ] = None
    policy: Annotated[
        str | None,
        Option(
            metavar="random|first",
            help="Without --agent: any allowed action, or the first one. [default: random]",
        ),
    ] = None

    def open(self, env: "Env", shield: "Shield | None") -> tuple[Any, list[str]]:
        """The policy for `evaluate`, and what the user should be told about it."""
        if self.agent is None:
            return self.policy, []
        if self.policy is not None:
            raise ShieldGymError("Give --agent or --policy, not both.")

        from shieldgym.agents.agent import differences, load_agent

        return load_agent(self.agent, env), differences(self.agent.expanduser(), env, shield)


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
    except _UNREADABLE:
        raise ShieldGymError(
            f"Cannot read {option} {quoted(text)}. Write JSON, as in '{{\"gravity\": 9.0}}', "
            "or pairs, as in 'gravity=9.0, name=\"text\"', with a point in decimals."
        ) from None


def passed_on(values: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Those of a command's options that are keywords of ``function`` too, by the same name."""
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: values[p.name] for p in parameters if p.kind is p.KEYWORD_ONLY and p.name in values
    }


def as_count(number: float | None) -> Any:
    """Let a large count be typed as 1e8. A fraction is passed on, and the callee refuses it."""
    return int(number) if number is not None and number.is_integer() else number


def _actions(text: str) -> list[Any]:
    from shieldgym.spec.tokens import Tokens

    try:
        actions = _literal(Tokens(text, "--actions").text.strip())
    except _UNREADABLE:
        raise ShieldGymError(f"Cannot read --actions {quoted(text)}. Write '-2,0,2'.") from None
    return list(actions) if isinstance(actions, list | tuple) else [actions]


def _literal(source: str, words: bool = False) -> Any:
    try:
        return json.loads(source)
    except json.JSONDecodeError:
        if words and source.isidentifier() and source not in ("True", "False", "None"):
            return source
        return ast.literal_eval(source)
