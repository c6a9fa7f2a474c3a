"""Probes: a few steps that a shield's file keeps, by which its model is recognised.

Each starts from a state that is set, with the random generators seeded by its number. The way
``via`` which they are taken is ``step``, ``hook``, or ``run``: one after another from a reset,
where the state cannot be set.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.layers import Env, is_own_model, layers
from shieldgym.adapters.private_copy import wrapped_copy
from shieldgym.adapters.simulator_choice import find_hook
from shieldgym.adapters.state import StateSetter, StateSource, as_state, state_names, state_reader
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymWarning
from shieldgym.models.noise import draw
from shieldgym.shields.base import Shield
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.variables import describe_state

Probe = tuple[Floats, int]
"""A state and an action's index."""


def warn_of_other_physics(shield: Shield, envs: Sequence[Env], source: StateSource) -> None:
    """Warn once if any of the environments takes a probe's step otherwise. Each is only copied."""
    for index, env in enumerate(envs):
        if words := _difference(shield.spec, env, source):
            which = f"Sub-environment {index}" if len(envs) > 1 else "The environment"
            warnings.warn(
                f"{which} is not the model that the shield was made for, so runs may be unsafe: "
                f"{words}. Look for a changed attribute, subclass or wrapper. Synthesise a shield "
                "for it, or pass allow_mismatch=True (--allow-mismatch).",
                ShieldGymWarning,
                stacklevel=4,
            )
            return


def noise_of(declared: Any, count: int) -> Floats:
    """What a compiled model draws in each of ``count`` probes."""
    return np.hstack([draw(declared, np.random.default_rng(i), 1) for i in range(count)])


def take(
    spec: ShieldSpec, env: Env, source: StateSource, via: str, probes: Sequence[Probe]
) -> list[tuple[Floats, Floats]]:
    """For each probe, the state that it began in, and the successor, reward and ``terminated``."""
    core: Any = env.unwrapped
    if via == "step" and is_own_model(env):
        states, actions = map(np.array, zip(*probes, strict=True))
        steps = core.play(states, actions, noise_of(core.disturbances, len(probes)))
        results = np.column_stack([steps.states, steps.rewards, steps.terminated])
        return list(zip(states, results, strict=True))
    twin = wrapped_copy(env)
    twin = next(
        layer
        for layer in layers(twin)
        if all(map(layer.action_space.contains, spec.actions.for_env(core.action_space)))
    )
    found = generators.find_generators(twin)
    with warnings.catch_warnings(action="ignore"), generators.seeded(found, [0]):
        twin.reset(seed=0)
        way = _by_hook if via == "hook" else _by_step
        return list(way(spec, twin, source, via == "step", probes))


def _by_step(
    spec: ShieldSpec, twin: Any, source: StateSource, settable: bool, probes: Sequence[Probe]
) -> Iterator[tuple[Floats, Floats]]:
    core = twin.unwrapped
    read, values = state_reader(core, source), spec.actions.for_env(core.action_space)
    setter = StateSetter(core, state_names(core, source)) if settable else None
    seed, step = _seeder(core), core.step
    ends: list[Any] = []

    def seeded_step(action: Any) -> Any:  # What a wrapper draws must not shift the core's draws.
        seed(number)
        result = step(action)
        ends[:] = np.sum(result[1]), result[2]
        return result

    core.step = seeded_step
    for number, (state, action) in enumerate(probes):  # noqa: B007
        if setter is None:
            state = as_state(read(core))
        else:
            setter.set(state)
        over = twin.step(values[action])[2]
        yield state, np.append(as_state(read(core)), ends)
        if over and setter is None:
            return


def _by_hook(
    spec: ShieldSpec, twin: Any, source: StateSource, settable: bool, probes: Sequence[Probe]
) -> Iterator[tuple[Floats, Floats]]:
    host, name = find_hook(twin)
    about = spec.variables, spec.actions, np.empty((0, len(spec.names)))
    hook = HookSimulator(host, getattr(host, str(name)), name == "simulate_from_batch", *about)
    for number, (state, action) in enumerate(probes):
        with hook.seeded([number]):
            after, reward, ended, _ = hook.step(state[:, None], action, np.empty((0, 1)))
        yield state, np.append(after, (0, 0) if reward is None else (reward, ended))  # type: ignore[arg-type]


def _seeder(core: Any) -> Callable[[int], None]:
    found, own = generators.find_generators(core), getattr(core.np_random, "bit_generator", None)

    def seed(number: int) -> None:
        generators.reseed(found, [number])
        if isinstance(own, np.random.PCG64):  # As `noise_of` has it.
            own.state = np.random.PCG64(number).state

    return seed


def _difference(spec: ShieldSpec, env: Env, source: StateSource) -> str | None:
    """The first probe that goes otherwise, in words. None too if they cannot be tried."""
    record, size = spec.provenance.probes or {}, len(spec.names)
    try:
        rows = np.array(record["steps"], np.float64)
        probes = [(row[:size], int(row[size])) for row in rows]
        taken = take(spec, env, source, record["via"], probes)
        for (state, action), row, (began, result) in zip(probes, rows, taken, strict=False):
            kept = row[size + 1 :]
            if not _close(state, began):
                return None
            if not _close(kept, result[: len(kept)]):
                before, now, then = (_words(spec, x) for x in (state, result[: len(kept)], kept))
                name = spec.actions.names[action]
                return f"from ({before}), action {name} leads to ({now}), not ({then})"
    except Exception:  # A wrapper has to work with an environment that cannot be copied or set.
        return None
    return None


def _close(kept: Floats, found: Floats) -> bool:
    return bool(np.isclose(found, kept, rtol=1e-5, atol=1e-7).all())


def _words(spec: ShieldSpec, values: Floats) -> str:
    size = len(spec.names)
    rest = zip(("reward", "terminated"), values[size:], strict=False)
    parts = [describe_state(spec.variables, values[:size].tolist())]
    return ", ".join(parts + [f"{name}={value:.6g}" for name, value in rest])
