"""Which model a shield was made for, and whether an environment is that model."""

import dis
import hashlib
import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.foreign import ForeignEnv, original
from shieldgym.adapters.layers import Env, require_env
from shieldgym.adapters.table import has_table
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.models.compiled import CompiledModel
from shieldgym.shields.base import Shield
from shieldgym.shields.provenance import Json
from shieldgym.spec.actions import Actions
from shieldgym.spec.components import unlisted_actions
from shieldgym.spec.variables import Variable

_NOT_PHYSICS = {"render_mode", "max_episode_steps", "num_envs", "vectorization_mode"}
_NOT_PHYSICS |= {"vector_kwargs", "wrappers", "screen_width", "screen_height", "seed"}
_REMEDY = "Synthesise a shield for it, or pass allow_mismatch=True (--allow-mismatch)."


def identify(core: Any) -> dict[str, Any]:
    """The name and parameters of an unwrapped environment, as JSON data."""
    adapted, core = isinstance(core, ForeignEnv), original(_model(core))
    if isinstance(core, CompiledModel):
        parameters = core.constants._asdict()
    else:
        parameters = _arguments(core)
    if has_table(core):
        table = [
            [[*map(float, step)] for step in core.P[s][a]]
            for s in range(len(core.P))
            for a in _keys(core.P[s])
        ]
        parameters["P"] = hashlib.sha256(repr(table).encode()).hexdigest()[:16]
    plain = {key: _as_json(value) for key, value in parameters.items() if key not in _NOT_PHYSICS}
    # Gymnasium's own vector forms are named like CartPoleVectorEnv.
    name = type(core).__name__.replace("VectorEnv", "Env")
    parameters = {key: value for key, value in plain.items() if value is not ...}
    return {"name": name, "parameters": parameters, **({"adapted": True} if adapted else {})}


def adapted_for(env: object, shield: Shield | None) -> Env:
    """`require_env`, with the adapter that the shield was made with. Nothing is stepped."""
    made_for = (shield.spec.provenance.model if shield else None) or {}
    return require_env(env, foreign=made_for.get("adapted") is True)


def check_fit(shield: Shield, core: Any, space: spaces.Space[Any], allow_mismatch: bool) -> Actions:
    """Refuse a shield that was made for another environment. Returns the environment's actions."""
    made_for = shield.spec.provenance.model
    if made_for is not None and not allow_mismatch:
        _check_identity(made_for, identify(core))
    _check_variables(shield, getattr(_model(core), "variables", None), allow_mismatch)
    theirs = shield.spec.actions
    is_box = isinstance(space, spaces.Box) and theirs.space == "box"
    if is_box and theirs.is_open:
        return theirs
    actions = unlisted_actions(space) or Actions.of(space, theirs.picked if is_box else None)
    # Another tool's file only counts the actions, so any numbering of as many fits it.
    differs = (len(actions), actions.ranges) != (len(theirs), theirs.ranges)
    if differs or (made_for and actions.values != theirs.values):
        raise ShieldGymError(
            f"The shield's {len(theirs)} actions are not those of {space}. "
            "Synthesise a shield for this environment, and put action wrappers outside the shield."
        )
    return replace(actions, names=theirs.names)


def _model(core: Any) -> Any:
    """The model behind a native vector environment, and any other environment itself."""
    return core.model if isinstance(getattr(core, "model", None), CompiledModel) else core


def _keys(row: Any) -> Any:
    return sorted(row) if isinstance(row, dict) else range(len(row))


def _check_variables(shield: Shield, declared: Any, allow_mismatch: bool) -> None:
    if not isinstance(declared, list | tuple) or not declared:
        return
    names = tuple(str(getattr(variable, "name", variable)) for variable in declared)
    # A user may have renamed a plain model's variables, but never just reordered them.
    compiled_or_reordered = isinstance(declared[0], Variable) or set(names) == set(shield.variables)
    renamed = names != shield.variables and compiled_or_reordered and not allow_mismatch
    if renamed or len(names) != len(shield.variables):
        raise ShieldGymError(
            f"The shield reads the state ({', '.join(shield.variables)}), but this model's is "
            f"({', '.join(names)}). Synthesise a shield for this model."
        )


def _check_identity(made_for: Json, found: dict[str, Any]) -> None:
    if made_for.get("name") != found["name"]:
        raise ShieldGymError(
            f"The shield was made for another model: {quoted(made_for.get('name'))}, "
            f"not {found['name']!r}. {_REMEDY}"
        )
    recorded = made_for.get("parameters")
    for key, value in found["parameters"].items():
        if isinstance(recorded, dict) and recorded.get(key, value) != value:
            raise ShieldGymError(
                f"The shield was made for other parameters: {key}={quoted(recorded[key])}, "
                f"not {quoted(value)}. {_REMEDY}"
            )


def _arguments(core: Any) -> dict[str, Any]:
    """The constructor's arguments: from ``gym.make`` if it was used, else from attributes."""
    parameters = inspect.signature(type(core).__init__).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    if getattr(core, "spec", None) is not None:
        return {**defaults, **getattr(core.spec, "kwargs", {})}
    # An attribute may hold a processed form of its argument, so only plain numbers are compared.
    # Those that change during an episode are left out.
    methods = [m for kind in type(core).__mro__ for n, m in vars(kind).items() if n != "__init__"]
    code = [op for m in methods if inspect.isfunction(m) for op in dis.get_instructions(m)]
    changing = {op.argval for op in code if op.opname == "STORE_ATTR"}
    kept = {p.name: vars(core).get(p.name) for p in parameters if p.name not in changing}
    return {name: value for name, value in kept.items() if isinstance(value, int | float)}


def _as_json(value: Any) -> Any:
    """The value as JSON data, or ``...`` if it has no such form."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist() if value.size <= 10_000 else ...
    if isinstance(value, list | tuple):
        entries = [_as_json(entry) for entry in value]
        return ... if any(entry is ... for entry in entries) else entries
    if isinstance(value, dict):
        fields = {str(key): _as_json(entry) for key, entry in value.items()}
        return {key: entry for key, entry in fields.items() if entry is not ...}
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else ...
