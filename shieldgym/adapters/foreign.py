"""One Gymnasium interface for the environments that have another.

Those are the old ``gym`` package's, classes that only look like an environment, Safety-Gymnasium's
six-value step, and environments whose actions are a `Tuple` or a `Dict`.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from shieldgym.errors import ShieldGymError, quoted

_OWN = {"inner", "outer", "action_space", "observation_space", "metadata", "spec", "np_random"}
_OWN |= {"_layout", "_keywords", "_np_random", "_np_random_seed"}


class ForeignEnv(gym.Env[Any, Any]):
    """Passes each call on to ``outer``, and gives the result in Gymnasium's form.

    A step's separate cost becomes ``info["cost"]``. The parts of a `Tuple` or `Dict` action come as
    one flat array. Every other attribute is that of ``inner``, the unwrapped foreign environment.
    """

    def __init__(self, outer: Any) -> None:
        self.inner = getattr(outer, "unwrapped", outer)
        self.outer = outer
        space = as_space(outer.action_space)
        self.action_space = _flat(space)
        self._layout = None if self.action_space is space else _layout(space)
        self.observation_space = as_space(getattr(outer, "observation_space", None))
        self.metadata = {"render_modes": [], **getattr(outer, "metadata", {})}
        self._keywords = _keywords(self.inner.reset)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        seeds_apart = "seed" not in self._keywords and callable(getattr(self.outer, "seed", None))
        if seed is not None and seeds_apart:
            self.outer.seed(seed)
        if options is not None and "options" not in self._keywords:
            raise ShieldGymError(
                f"{type(self.inner).__name__}.reset takes no `options`. Leave them out."
            )
        given = {"seed": seed, "options": options}
        result = self.outer.reset(
            **{key: x for key, x in given.items() if key in self._keywords and x is not None}
        )
        paired = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        return (result[0], result[1]) if paired else (result, {})

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._layout is not None:
            action = _assembled(self._layout, list(action))
        return five_values(self.outer.step(action), self.inner)

    def render(self) -> Any:
        return self.outer.render()

    def close(self) -> None:
        if hasattr(self.outer, "close"):
            self.outer.close()

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        return getattr(self.inner, "render_mode", None)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in _OWN:
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OWN or name in ("step", "reset"):
            object.__setattr__(self, name, value)
        elif name != "render_mode" or value != self.render_mode:
            setattr(self.inner, name, value)


def original(core: Any) -> Any:
    """An unwrapped environment as its author wrote it."""
    return core.inner if isinstance(core, ForeignEnv) else core


def five_values(result: Sequence[Any], source: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    """A step's result in Gymnasium's form, from the old four values, or from six with a cost."""
    count = len(result) if isinstance(result, tuple | list) else 1
    if count == 4:
        observation, reward, done, info = result
        cut = bool((info or {}).get("TimeLimit.truncated", False))
        return observation, reward, done and not cut, cut, info or {}
    if count == 5:
        return result[0], result[1], result[2], result[3], result[4] or {}
    if count == 6 and np.size(result[3]) == 1 and not isinstance(result[3], float):
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, "cost": cost}
    raise ShieldGymError(
        f"{type(source).__name__}.step returns {count} values, and it is not clear which is "
        "`terminated`. Return Gymnasium's five, and put the others in the info."
    )


def looks_like_an_environment(env: object) -> bool:
    methods = (getattr(env, name, None) for name in ("reset", "step"))
    is_vector = hasattr(env, "num_envs") or isinstance(env, type)
    return all(map(callable, methods)) and hasattr(env, "action_space") and not is_vector


def is_foreign(core: gym.Env[Any, Any]) -> bool:
    """Whether an unwrapped Gymnasium environment needs the adapter, as far as no step shows."""
    composite = isinstance(getattr(core, "action_space", None), spaces.Tuple | spaces.Dict)
    return composite or "seed" not in _keywords(core.reset)


def adapted(env: Any) -> gym.Env[Any, Any]:
    """The environment in a `ForeignEnv`, with its time limit outside that."""
    limit = getattr(getattr(env, "spec", None), "max_episode_steps", None)
    foreign = ForeignEnv(env)
    return gym.wrappers.TimeLimit(foreign, limit) if limit else foreign


def as_space(space: Any) -> spaces.Space[Any]:
    """Gymnasium's counterpart of a space of the old ``gym``."""
    if isinstance(space, spaces.Space):
        return space
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if "Discrete" in kinds:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "Box" in kinds:
        dtype = getattr(space, "dtype", np.float32)
        return spaces.Box(np.asarray(space.low, dtype), np.asarray(space.high, dtype), dtype=dtype)
    if "MultiDiscrete" in kinds:
        return spaces.MultiDiscrete(space.nvec)
    if "MultiBinary" in kinds:
        return spaces.MultiBinary(space.n)
    if "Tuple" in kinds:
        return spaces.Tuple([*map(as_space, space.spaces)])
    if "Dict" in kinds:
        return spaces.Dict([(key, as_space(part)) for key, part in space.spaces.items()])
    return spaces.Space()


def _leaves(space: spaces.Space[Any]) -> list[spaces.Space[Any]]:
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return [space]
    parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
    return [leaf for part in parts for leaf in _leaves(part)]


def _bounds(leaf: Any) -> tuple[Any, Any]:
    """The least and the greatest value of each of a space's numbers."""
    if isinstance(leaf, spaces.Box):
        return leaf.low, leaf.high
    if isinstance(leaf, spaces.Discrete | spaces.MultiDiscrete):
        return leaf.start, leaf.start + (leaf.nvec if leaf.shape else leaf.n) - 1  # type: ignore[union-attr]
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(leaf.shape), np.ones(leaf.shape)
    raise ShieldGymError(
        f"Cannot shield an action with the part {quoted(leaf)}. Use Discrete, MultiDiscrete, "
        "MultiBinary and Box, alone or in a Tuple or a Dict."
    )


def _flat(space: spaces.Space[Any]) -> spaces.Space[Any]:
    """A `Tuple` or `Dict` as a `MultiDiscrete`; or as a `Box`, if any part is continuous."""
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return space
    leaves = _leaves(space)
    ends = zip(*map(_bounds, leaves), strict=True)
    low, high = (np.hstack([*map(np.ravel, end)]) for end in ends)
    if any(isinstance(leaf, spaces.Box) for leaf in leaves):
        return spaces.Box(low.astype(np.float64), high.astype(np.float64), dtype=np.float64)
    return spaces.MultiDiscrete((high - low + 1).astype(np.int64), start=low.astype(np.int64))


def _layout(space: Any) -> Any:
    """A space as plain data: a dict or a list of parts, and a shape and a type for each leaf."""
    if isinstance(space, spaces.Dict):
        return {key: _layout(part) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return [_layout(part) for part in space.spaces]
    return space.shape, space.dtype.name


def _assembled(layout: Any, numbers: list[Any]) -> Any:
    """An action with this layout, which takes its numbers from the front of the list."""
    if isinstance(layout, dict):
        return {key: _assembled(part, numbers) for key, part in layout.items()}
    if isinstance(layout, list):
        return tuple(_assembled(part, numbers) for part in layout)
    shape, dtype = layout
    own = [numbers.pop(0) for _ in range(math.prod(shape))]
    if not dtype.startswith("float"):
        own = [round(number) for number in own]
    return np.array(own, dtype).reshape(shape) if shape else own[0]


def _keywords(reset: Any) -> frozenset[str]:
    """Which of Gymnasium's keywords a ``reset`` takes."""
    parameters: Mapping[str, inspect.Parameter] = inspect.signature(reset).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return frozenset(name for name in ("seed", "options") if takes_any or name in parameters)
