"""Makes plain Python models repeatable, whichever random generator they draw from."""

import contextlib
import pickle
import random
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.private_copy import walk
from shieldgym.runtime.function_copies import values_read

# `random` and `np.random` belong to the whole process, so threads take turns.
_TURN = threading.RLock()
_KINDS = (np.random.Generator, np.random.RandomState, random.Random)


def find_generators(env: Any, function: Any = None) -> list[Any]:
    """The process's two generators, and every other that ``env`` or ``function`` can reach.

    ``env`` may be a list of environments.
    """
    holders = list(walk([env, *_reachable(function)]))
    kinds = {type(holder): None for holder in holders if isinstance(holder, gym.Env)}
    members = [member for kind in kinds for member in _own_members(kind)]
    read = [value for member in members for value in values_read(member)]
    return [random, np.random, *generators_in([*holders, *members, *read])]


def generators_in(holders: list[Any]) -> list[Any]:
    """The generators that some objects hold, at any depth."""
    found = []
    for value in walk(holders):
        if isinstance(value, gym.Space) or (
            isinstance(value, gym.Env) and value.unwrapped is value
        ):
            _ = value.np_random  # Gymnasium creates it on first use, and the walk then finds it.
        elif isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom):
            found.append(value)
    return found


def environments_held(function: Any) -> list[Any]:
    """The unwrapped environments that a function can reach."""
    return [value.unwrapped for value in walk(_reachable(function)) if isinstance(value, gym.Env)]


def _reachable(function: Any) -> list[Any]:
    """A callable, and the values that its code names."""
    code = getattr(function, "__func__", None) or getattr(function, "func", function)
    return [function, *values_read(code)]


def _own_members(kind: type) -> list[Any]:
    """The methods and class attributes of an environment, apart from Gymnasium's and ours."""
    known = ("gymnasium", "shieldgym", "typing", "builtins")
    classes = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in known]
    named = [(name, member) for base in classes for name, member in vars(base).items()]
    return [member for name, member in sorted(named, key=lambda pair: pair[0]) if name[:2] != "__"]


def states_of(generators: Sequence[Any]) -> bytes:
    """The generators' states as bytes, which change when any of them is drawn from."""
    return pickle.dumps([state_of(generator) for generator in generators])


def advance(generators: Sequence[Any]) -> None:
    """Advance each generator past the few numbers that one step is likely to draw."""
    for generator in generators:
        if hasattr(generator, "getrandbits"):
            generator.getrandbits(2048)
        else:
            generator.random(32)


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
    """Seed the generators for a block, and put them back as they were afterwards.

    Private copies are stepped in such blocks, so MuJoCo also writes no log file within one.
    """
    with _TURN, _without_mujoco_log():
        saved = [state_of(generator) for generator in generators]
        try:
            reseed(generators, key)
            yield
        finally:
            for generator, state in zip(generators, saved, strict=True):
                set_state(generator, state)


@contextlib.contextmanager
def _without_mujoco_log() -> Iterator[None]:
    """With no handler, MuJoCo writes its warnings to MUJOCO_LOG.TXT in the current folder."""
    mujoco = sys.modules.get("mujoco")
    if mujoco is None or mujoco.get_mju_user_warning() is not None:
        yield
        return
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(None)


def state_of(generator: Any) -> Any:
    """What `set_state` takes."""
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)
