"""The options of every command that runs a policy."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from shieldgym.errors import ShieldGymError

if TYPE_CHECKING:
    from shieldgym.adapters.layers import Env
    from shieldgym.shields.base import Shield

ShieldPath = Annotated[
    Path | None, Option("--shield", metavar="FILE", help="The shield to act under. [default: none]")
]
Agent = Annotated[Path | None, Option(metavar="DIR", help="A run folder that `train` wrote.")]
PolicyName = Annotated[
    str | None,
    Option(
        metavar="random|first",
        help="Without --agent: any allowed action, or the first one. [default: random]",
    ),
]


def open_policy(
    agent: Path | None, policy: str | None, env: "Env", shield: "Shield | None"
) -> tuple[Any, list[str]]:
    """The policy for `evaluate`, and what the user should be told about it."""
    if agent is None:
        return policy, []
    if policy is not None:
        raise ShieldGymError("Give --agent or --policy, not both.")

    from shieldgym.agents.agent import differences, load_agent

    return load_agent(agent, env), differences(agent.expanduser(), env, shield)
