"""Finds and makes the environment for a name that a user types."""

import importlib
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from shieldgym.adapters.layers import Env
from shieldgym.errors import ShieldGymError, quoted, unknown
from shieldgym.registration import BUILT_IN


def resolve(name: str) -> str:
    """The Gymnasium id for a short name, an id or ``module:Id``, in any case, with - or _."""
    module, _, wanted = name.strip().rpartition(":")
    before = set(gym.registry)
    if module:
        _import(module)
    if wanted in gym.registry:
        return wanted
    ids = {_fold(env_id): env_id for env_id in gym.registry}
    for spec in sorted(gym.registry.values(), key=lambda spec: spec.version or 0):
        ids[_fold(spec.id.removesuffix(f"-v{spec.version}"))] = spec.id
    if not module:
        ids |= {_fold(short): model.id for short, model in BUILT_IN.items()}
    if _fold(wanted) not in ids:
        fresh = [env_id for env_id in gym.registry if env_id not in before]
        raise unknown("environment", name, fresh or [*BUILT_IN, *gym.registry])
    return ids[_fold(wanted)]


def short_name(env: Env) -> str | None:
    """The short name of a built-in model, and None for any other environment."""
    kind = type(env.unwrapped)
    entry_point = f"{kind.__module__}:{kind.__name__}"
    names = {f"shieldgym.envs.{model.entry_point}": name for name, model in BUILT_IN.items()}
    return names.get(entry_point)


def make_env(name: str, kwargs: Mapping[str, Any] | None = None) -> Env:
    """``gym.make`` for a name that `resolve` takes."""
    env_id = resolve(name)
    try:
        return gym.make(env_id, **(kwargs or {}))
    except ShieldGymError:
        raise
    except Exception as error:
        given = f" with {quoted(dict(kwargs))}" if kwargs else ""
        reason = str(error).partition(" was raised from")[0]
        raise ShieldGymError(f"Cannot make {env_id}{given}: {reason}") from error


def named_object(name: str) -> Any:
    """What ``module:name`` stands for."""
    module, _, attribute = name.strip().rpartition(":")
    if not module:
        raise ShieldGymError(f"Write {quoted(name)} as module:name, as in controllers:brake.")
    _import(module)
    if not hasattr(sys.modules[module], attribute):
        raise unknown(f"name in {module}", attribute, vars(sys.modules[module]))
    return getattr(sys.modules[module], attribute)


def _fold(name: str) -> str:
    return re.sub(r"[-_\s\u2010-\u2015\u2212]", "", name).casefold()


def _import(module: str) -> None:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        importlib.import_module(module)
    except Exception as error:
        raise ShieldGymError(
            f"Cannot import {quoted(module)}: {type(error).__name__}: {error}. "
            "It must be installed, or in the current folder."
        ) from error
