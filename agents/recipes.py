"""Recipes: the settings of a training run, from recipes.toml and the user's overrides."""

import math
import tomllib
from collections.abc import Mapping
from importlib import resources
from typing import Any

from shieldgym.errors import ShieldGymError, quoted, require_choice, require_count, unknown
from shieldgym.registration import BUILT_IN
from shieldgym.runtime.files import PathLike, decode_text, read_bytes

ALGORITHMS = ("dqn", "ppo", "sac", "dp")
LESSONS = ("both", "ran", "wanted")

Recipe = dict[str, Any]

_SHARES = {"gamma", "gae_lambda", "exploration_initial_eps", "exploration_final_eps"}
_SHARES |= {"exploration_fraction", "tau"}
_MAY_BE_ZERO = {"ramps", "learning_starts", "final_learning_rate", "ent_coef", "gae_lambda"}
_MAY_BE_ZERO |= {"gamma", "exploration_initial_eps", "exploration_final_eps", "margin"}
_MAY_BE_ZERO |= {"penalty", "refits"}
_WORDS = {"activation": ("relu", "tanh"), "learns_from": LESSONS}


def recipe_for(model: str | None, algo: str, overrides: Mapping[str, Any]) -> Recipe:
    """The default recipe, then the built-in model's changes, then the user's."""
    tables = _built_in()
    recipe = _layered(tables, model, require_choice("algorithm", algo, ALGORITHMS))
    return checked(algo, {**recipe, **overrides})


def read_overrides(path: PathLike, model: str | None, algo: str) -> Recipe:
    """What a user's TOML file sets: its bare settings, and its tables for this run."""
    try:
        tables = tomllib.loads(decode_text(read_bytes(path), path))
    except (ValueError, RecursionError) as error:
        raise ShieldGymError(f"{path} is not valid TOML: {error}. Write `name = value`.") from None
    bare = {key: value for key, value in tables.items() if not isinstance(value, dict)}
    for name in tables.keys() - bare.keys():
        require_choice(f"table in {path}", name, ["default", *BUILT_IN])
        for inner, table in tables[name].items():
            if inner not in ALGORITHMS or not isinstance(table, dict):
                raise ShieldGymError(
                    f"{path} has {quoted(inner)} directly in [{name}]. Put settings in a table "
                    f"for one of {', '.join(ALGORITHMS)}, as in [{name}.{algo}]."
                )
    found = bare | _layered({k: v for k, v in tables.items() if k not in bare}, model, algo)
    if not found:
        raise ShieldGymError(
            f"{path} sets nothing for this run. Add [{model or 'default'}.{algo}]."
        )
    return found


def checked(algo: str, recipe: Mapping[str, Any]) -> Recipe:
    """The recipe with each value checked, and given the type of its default."""
    defaults = _built_in()["default"][algo]
    for name in recipe:
        if name not in defaults:
            raise unknown(f"setting of {algo}", name, defaults)
    result = {name: _like(defaults[name], value, name) for name, value in recipe.items()}
    if algo == "ppo":
        require_count("batch_size", result.get("batch_size", 2), 2)
        require_count("n_steps", result.get("n_steps", 2), 2)
    return result


def on_interventions() -> Recipe:
    """The default settings that every learner has for a shield's interventions."""
    return dict(_built_in()["interventions"])


def _built_in() -> dict[str, Any]:
    tables = tomllib.loads(resources.files(__package__).joinpath("recipes.toml").read_text("utf-8"))
    for algo in ("dqn", "ppo", "sac"):
        tables["default"][algo] |= tables["interventions"]
    return tables


def _layered(tables: Mapping[str, Any], model: str | None, algo: str) -> Recipe:
    return {**tables.get("default", {}).get(algo, {}), **tables.get(model or "", {}).get(algo, {})}


def _like(default: Any, value: Any, name: str) -> Any:
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ShieldGymError(f"{name} must be true or false, not {quoted(value)}.")
        return value
    if isinstance(default, str):
        return require_choice(name, value, _WORDS[name])
    if isinstance(default, list):
        if not isinstance(value, list | tuple):
            raise ShieldGymError(f"{name} must list sizes, as in [64, 64], not {quoted(value)}.")
        return [require_count(f"Each of {name}", size) for size in value]
    if isinstance(default, int):
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        return require_count(name, whole, 0 if name in _MAY_BE_ZERO else 1)
    most = 1.0 if name in _SHARES else math.inf
    number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if not number or not 0 <= value <= most or (value == 0 and name not in _MAY_BE_ZERO):
        least = "at least 0" if name in _MAY_BE_ZERO else "above 0"
        limits = f"{least} and at most 1" if name in _SHARES else least
        raise ShieldGymError(f"{name} must be a number, {limits}, not {quoted(value)}.")
    return float(value)
