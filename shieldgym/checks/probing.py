"""Chooses the probes that a new shield keeps, and records where they lead."""

import contextlib
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.layers import is_own_model
from shieldgym.adapters.probes import Probe, noise_of, take
from shieldgym.arrays import Floats
from shieldgym.checks import small_batches
from shieldgym.grids.problem import Problem
from shieldgym.models.noise import draw
from shieldgym.shields.partition import PartitionShield

_PROBES, _CANDIDATES = 12, 512


def record_probes(
    environment: Environment, problem: Problem, shield: PartitionShield, may_step: bool
) -> dict[str, Any] | None:
    """The provenance's ``probes``, or None if no way of taking them repeats itself.

    Unless it ``may_step``, it steps only an environment whose ``step`` is the model.
    """
    probes, simulator, env = _chosen(problem, shield), problem.simulator, environment.real
    width = len(problem.spec.names) + 2 * _reads_step(problem)
    if not probes:
        return None
    if simulator.way == "compiled" and is_own_model(env):
        states, actions = map(np.array, zip(*probes, strict=True))
        noise = noise_of(simulator.noise, len(probes))
        outcome = small_batches.step_each(
            small_batches.stepper(simulator), states.T, actions, noise
        )
        return _record("step", probes, list(np.vstack(outcome[:3])[:width].T))  # type: ignore[arg-type]
    modelled_apart = environment.stepped.way in ("hook", "function")
    for via in ("step", "hook", "run") if may_step or not modelled_apart else ("hook",):
        with contextlib.suppress(Exception):
            one, again = (
                take(problem.spec, env, environment.options.state, via, probes) for _ in range(2)
            )
            if np.array_equal([*map(np.hstack, one)], [*map(np.hstack, again)]):
                began = [(state, a) for (state, _), (_, a) in zip(one, probes, strict=False)]
                return _record(via, began, [result[:width] for _, result in one])
    return None


def _reads_step(problem: Problem) -> bool:
    rule = problem.safety.rule
    return rule is not None and bool(rule.names & {"reward", "terminated"})


def _record(via: str, probes: list[Probe], results: list[Floats]) -> dict[str, Any] | None:
    rows = [
        [*_short(state, 7), action, *_short(result, 7)]
        for (state, action), result in zip(probes, results, strict=True)
        if np.isfinite(result).all()
    ]
    return {"via": via, "steps": rows} if len(rows) == len(probes) else None


def _short(values: Floats, digits: int) -> list[float]:
    """Few digits keep a file small, and free of the last bits of a maths library."""
    return [int(x) if x.is_integer() else float(f"{x:.{digits}g}") for x in values.tolist()]


def _chosen(problem: Problem, shield: PartitionShield) -> list[Probe]:
    """Safe states: one for each way of reading the noise, the extremes, and then any."""
    rng, grid, simulator = np.random.default_rng(0), problem.spec.grid, problem.simulator
    cells = rng.integers(grid.n_cells, size=_CANDIDATES)
    drawn, real = small_batches.states_in(problem, cells, rng.random((len(grid.axes), _CANDIDATES)))
    states = np.vstack([simulator.starts[:1], drawn.T[real]])
    memory = np.tile(shield.start_memory(), (len(states), 1))
    states = states[shield.look(states, memory)[1].any(axis=1)]
    if not len(states):
        return []
    order = [0, *states.argmin(axis=0).tolist(), *states.argmax(axis=0).tolist()][: _PROBES - 3]
    actions = np.arange(len(states)) % shield.n_actions
    if simulator.way == "compiled" and simulator.noise:
        noise = draw(simulator.noise, rng, len(states))
        used: Any = small_batches.step_each(
            small_batches.stepper(simulator), states.T, actions, noise
        ).used
        order = np.unique(used, return_index=True)[1].tolist() + order
    order = list(dict.fromkeys([*order, *range(min(len(states), _PROBES))]))[:_PROBES]
    if simulator.way != "compiled" or not simulator.noise:
        turns = rng.permutation(shield.n_actions)
        actions[order] = np.resize(turns, len(order))
    return [(np.array(_short(states[i], 5), np.float64), int(actions[i])) for i in order]
