"""Observations that also show the agent the shield's memory, or its mask."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield
from shieldgym.wrappers.memory import features

MEMORY, OBSERVATIONS, MASK = "shield_memory", "observations", "action_mask"


def memory_size(shield: Shield | None) -> int:
    """How many numbers show an agent the shield's memory."""
    return 0 if shield is None else features(shield, shield.start_memory()[None]).shape[1]


class ObservationExtras:
    """Adds ``memory`` numbers to the observations of ``base``, then a mask of ``mask`` entries.

    The memory becomes the end of a flat vector, which any ``MlpPolicy`` reads. A `Dict` gains a
    key instead, and an image, which would lose its shape, goes into a `Dict` beside it.
    """

    def __init__(self, base: spaces.Space[Any], memory: int = 0, mask: int = 0) -> None:
        self.base, self.memory, self.mask = base, memory, mask
        self.space = self._with_memory() if memory else base
        self._flat = self.space if memory and isinstance(self.space, spaces.Box) else None
        if mask:
            allowed = spaces.Box(0, 1, (mask,), np.float32)
            self.space = spaces.Dict({OBSERVATIONS: self.space, MASK: allowed})

    def __bool__(self) -> bool:
        return bool(self.memory or self.mask)

    def one(self, observation: Any, memory: Floats | None, mask: Any) -> Any:
        if self._flat is not None:
            observation = spaces.flatten(self.base, observation)
        return self._joined(observation, memory, mask)

    def batch(self, observations: Any, memory: Floats | None, masks: Bools) -> Any:
        if self._flat is not None:
            observations = flatten(self.base, observations, self._flat.dtype)
        return self._joined(observations, memory, masks)

    def inputs(self, shown: Any) -> Any:
        """From a batch with no masks in it, the flat rows that a network of `train` reads."""
        if not self.memory or self._flat is not None:
            return flatten(self.base if self._flat is None else self._flat, shown)
        keyed = isinstance(self.base, spaces.Dict)
        rest = {k: v for k, v in shown.items() if k != MEMORY} if keyed else shown[OBSERVATIONS]
        return network_inputs(self.base, rest, shown[MEMORY])

    def _joined(self, seen: Any, memory: Any, mask: Any) -> Any:
        if self._flat is not None:
            seen = np.concatenate([seen, memory], axis=-1, dtype=self._flat.dtype)
        elif self.memory:
            keyed = seen if isinstance(self.base, spaces.Dict) else {OBSERVATIONS: seen}
            seen = {**keyed, MEMORY: memory.astype(np.float32)}
        return {OBSERVATIONS: seen, MASK: mask.astype(np.float32)} if self.mask else seen

    def _with_memory(self) -> spaces.Space[Any]:
        base, memory = self.base, spaces.Box(0, 1, (self.memory,), np.float32)
        if isinstance(base, spaces.Dict):
            if MEMORY in base.spaces:
                raise ShieldGymError(
                    f"The observations already have a key {MEMORY!r}. Rename it, or leave out "
                    "memory_in_observation."
                )
            return spaces.Dict({**base.spaces, MEMORY: memory})
        if not base.is_np_flattenable or (isinstance(base, spaces.Box) and len(base.shape) > 1):
            return spaces.Dict({OBSERVATIONS: base, MEMORY: memory})
        flat: Any = spaces.flatten_space(base)
        dtype: Any = np.float64 if base.dtype == np.float64 else np.float32
        low, high = np.append(flat.low, memory.low), np.append(flat.high, memory.high)
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)


def __getattr__(name: str) -> Any:
    if name == "Display":  # As release 2 pickled it.
        return ObservationExtras
    raise AttributeError(name)


def flatten(space: spaces.Space[Any], observations: Any, dtype: Any = np.float32) -> Any:
    """A batch of observations as flat rows; a discrete part is one-hot."""
    if isinstance(space, spaces.Box):
        return np.asarray(observations, dtype).reshape(-1, int(np.prod(space.shape)))
    if isinstance(space, spaces.Discrete):
        values = np.reshape(observations, (-1, 1)) - space.start
        return (values == np.arange(space.n)).astype(dtype)
    rows = iterate(batch_space(space), observations)
    return np.array([spaces.flatten(space, row) for row in rows], dtype)


def flat_space(size: int) -> spaces.Box:
    """The space of `network_inputs`."""
    limit = np.finfo(np.float32).max
    return spaces.Box(-limit, limit, (size,), np.float32)


def network_inputs(space: spaces.Space[Any], observations: Any, memory: Floats | None) -> Any:
    """What `ShieldVecEnv` gives: flat float32 rows, which end in the memory if it is shown."""
    rows = flatten(space, observations)
    return rows if memory is None else np.concatenate([rows, memory], axis=1, dtype=np.float32)
