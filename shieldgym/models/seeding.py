"""Makes plain Python models repeatable, whichever random generator they draw from."""

import contextlib
import random
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.models.access import layers
from shieldgym.models.rebinding import values_read

# `random` and `np.random` belong to the whole process, so threads take turns.
_TURN = threading.RLock()
_KINDS = (np.random.Generator, np.random.RandomState, random.Random)


def find_generators(env: Any, function: Any = None) -> list[Any]:
    """The process's generators, the environment's, and those that ``function`` reads."""
    holders = [env, getattr(function, "__self__", None), function]
    holders += [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    code = getattr(function, "__func__", None) or getattr(function, "func", function)
    found: dict[int, Any] = {id(random): random, id(np.random): np.random}
    for holder in [*holders, *values_read(code)]:
        found |= {id(value): value for value in _held(holder) if isinstance(value, _KINDS)}
    return list(found.values())


def _held(holder: Any) -> Iterable[Any]:
    if isinstance(holder, gym.Env):
        _ = holder.unwrapped.np_random  # It is made on first use.
        return [value for layer in layers(holder) for value in vars(layer).values()]
    return [holder, *getattr(holder, "__dict__", {}).values()]


def reseed(generators: Sequence[Any], key: Sequence[int]) -> None:
    """Seed each generator in place, so that every reference to it follows."""
    words = np.random.SeedSequence(list(key)).generate_state(2 * len(generators)).tolist()
    for generator, high, low in zip(generators, words[::2], words[1::2], strict=True):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)([high, low]).state
        else:
            generator.seed(high << 32 | low if hasattr(generator, "getstate") else [high, low])


@contextlib.contextmanager
def seeded(generators: Sequence[Any], key: Sequence[int]) -> Iterator[None]:
    """Seed the generators for a block, and put them back as they were afterwards."""
    with _TURN:
        saved = [_state_of(generator) for generator in generators]
        try:
            reseed(generators, key)
            yield
        finally:
            for generator, state in zip(generators, saved, strict=True):
                _restore(generator, state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)
