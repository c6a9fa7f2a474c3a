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
    """The process's two generators, the environment's, and those that ``function`` reads."""
    found: dict[int, Any] = {id(random): random, id(np.random): np.random}
    for holder in [env, *_reachable(function)]:
        found |= {id(value): value for value in _held(holder) if isinstance(value, _KINDS)}
    return list(found.values())


def environments_held(function: Any) -> list[Any]:
    """The unwrapped environments that a function reads."""
    return [value.unwrapped for value in _reachable(function) if isinstance(value, gym.Env)]


def _reachable(function: Any) -> list[Any]:
    """A callable, what it is bound to, and the values that its code names."""
    bound = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    code = getattr(function, "__func__", None) or getattr(function, "func", function)
    defaults = getattr(code, "__defaults__", None) or ()
    owners = [getattr(holder, "__self__", None) for holder in (function, code)]
    return [function, *owners, *bound, *defaults, *values_read(code)]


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
