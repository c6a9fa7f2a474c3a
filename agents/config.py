"""config.json: all that is needed to rebuild an agent, or to go on training it."""

from dataclasses import asdict, dataclass
from typing import Any, cast, get_args

import shieldgym
from shieldgym.agents.recipes import ALGORITHMS, Recipe, checked, on_interventions
from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.shields.formats.fields import field, items, optional, typed
from shieldgym.spec.actions import Actions, Space

FORMAT, VERSION = "shieldgym-run", 3
"""Version 2 adds ``memory`` and `MultiBinary` actions. Version 3 adds ``box``, and the settings for
interventions. Each is written only where it is needed.

Every later release reads them all. A setting added to the recipes must be optional here.
"""

_NETWORK_SETTINGS = ("layers", "activation", "ramps")


@dataclass(frozen=True)
class Config:
    algo: str
    seed: int
    env: str | None
    """The Gymnasium id, if it has one."""
    model: dict[str, Any]
    """Its class name and parameters, as a shield records them."""
    actions: Actions
    """Those that the agent picks among. Of a range, it takes the middle."""
    shield: str | None
    """The checksum of the shield beside this file."""
    correct_only: bool
    options: dict[str, Any]
    """The other arguments of `train`, except for those that JSON cannot hold."""
    recipe: Recipe
    scales: dict[str, Any]
    """``low`` and ``high`` for each input, and a typical ``reward``."""
    memory: int = 0
    """How many of the inputs, at their end, show the shield's memory."""
    box: list[list[float]] | None = None
    """The lows and the highs of a `Box`, if the agent gives any point of it."""

    def to_document(self) -> dict[str, Any]:
        fields, usual = asdict(self), on_interventions()
        del fields["actions"]["ranges"]
        version = 2 if self.memory or self.actions.space == "multibinary" else 1
        if self.box or any(self.recipe.get(name, x) != x for name, x in usual.items()):
            version = 3
        else:
            fields["recipe"] = {name: x for name, x in self.recipe.items() if name not in usual}
        header = {"format": FORMAT, "version": version, "written_by": shieldgym.__version__}
        since = {"memory": 2, "box": 3}
        return header | {key: x for key, x in fields.items() if version >= since.get(key, 1)}

    @classmethod
    def from_document(cls, document: Any) -> "Config":
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ShieldGymError("It is not the configuration of a run that `train` wrote.")
        version = field(document, "version", int)
        if not 1 <= version <= VERSION:
            raise ShieldGymError(
                f"It has format version {version}, and this shieldgym reads 1 to {VERSION}. "
                "Upgrade shieldgym."
            )
        algo = require_choice("algorithm", field(document, "algo", str), ALGORITHMS)
        recipe, model = field(document, "recipe", dict), field(document, "model", dict)
        for name in ("futile", *(() if algo == "dp" else _NETWORK_SETTINGS)):
            if name not in recipe:
                raise ShieldGymError(f"The key {name!r} is missing.")
        scales = _scales(field(document, "scales", dict))
        memory = field(document, "memory", int) if version > 1 else 0
        if not 0 <= memory < max(len(scales["low"]), 1):
            raise ShieldGymError(f"'memory' is {memory}, but must be below the number of inputs.")
        return cls(
            algo=algo,
            seed=field(document, "seed", int),
            env=optional(document, "env", str),
            model={
                "name": field(model, "name", str),
                "parameters": field(model, "parameters", dict),
            },
            actions=_actions(field(document, "actions", dict)),
            shield=optional(document, "shield", str),
            correct_only=field(document, "correct_only", bool),
            options=field(document, "options", dict),
            recipe=checked(algo, recipe),
            scales=scales,
            memory=memory,
            box=_box(document, algo) if version > 2 or algo == "sac" else None,
        )


def _box(document: dict[str, Any], algo: str) -> list[list[float]] | None:
    if algo != "sac" and optional(document, "box", list) is None:
        return None
    rows = [[typed(x, float, "A bound") for x in row] for row in items(document, "box", list)]
    if len(rows) != 2 or len(rows[0]) != len(rows[1]) or algo not in ("sac", "ppo"):
        raise ShieldGymError("'box' must hold the lows and the highs of the actions of sac or ppo.")
    return rows


def _actions(record: dict[str, Any]) -> Actions:
    space = require_choice("action space", field(record, "space", str), get_args(Space))
    rows = items(record, "values", list)
    values = tuple(tuple(typed(x, float, "An action") for x in row) for row in rows)
    return Actions(tuple(items(record, "names", str)), values, cast(Any, space))


def _scales(record: dict[str, Any]) -> dict[str, Any]:
    low, high = items(record, "low", float), items(record, "high", float)
    reward = field(record, "reward", float)
    if len(low) != len(high) or any(a >= b for a, b in zip(low, high, strict=True)) or reward <= 0:
        raise ShieldGymError("Each low scale must be below its high one, and the reward above 0.")
    return {"low": low, "high": high, "reward": reward}
