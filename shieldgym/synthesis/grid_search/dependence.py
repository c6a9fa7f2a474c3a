"""Which variables safety depends on, and which of them repeat themselves."""

import contextlib
import math

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.arrays import Bools, Floats
from shieldgym.checks.periodicity import repeats_itself, wraps_itself
from shieldgym.models.noise import draw
from shieldgym.tracing.programs.program import NotTraceable

TURN = 2 * math.pi
_TRIALS = 128


def needed_variables(simulator: Simulator, safety: Safety, visited: Floats) -> list[list[int]]:
    """The variables that safety depends on; then, if there are more, with those that end a run."""
    names = simulator.output_names
    reads, size = _reads(simulator, visited), len(simulator.variables)
    judged = set(range(size))
    if safety.rule is not None:
        judged = {i for i, name in enumerate(names) if name in safety.rule.names}
    else:
        with contextlib.suppress(NotTraceable):
            judged = safety.program().inputs_read()
    found: list[list[int]] = []
    for wanted in (judged, judged | {size + 1}):
        while more := set(np.flatnonzero(reads[sorted(wanted)].any(axis=0)).tolist()) - wanted:
            wanted = wanted | more
        if (variables := sorted(wanted & set(range(size))) or [0]) not in found:
            found.append(variables)
    return found


def repeats(simulator: Simulator, safety: Safety, visited: Floats, row: int) -> bool:
    """Whether a variable is an angle: whole turns of it make no difference, and parts do.

    For a model that has a program, and so may be certified, that must also be proven.
    """
    if not _seems_to_repeat(simulator, safety, visited, row):
        return False
    bounds = dict(enumerate(zip(visited.min(axis=1), visited.max(axis=1), strict=True)))
    try:
        rows = needed_variables(simulator, safety, visited)[-1]
        return repeats_itself(simulator, safety, row, TURN, rows) or wraps_itself(
            simulator, row, bounds | {row: (-math.pi, math.pi)}
        )
    except NotTraceable:
        return True


def _seems_to_repeat(simulator: Simulator, safety: Safety, visited: Floats, row: int) -> bool:
    states, rng = _sample(visited), np.random.default_rng(0)
    sweep = np.tile(states, 64 if safety.function is None else 2)
    turned = sweep.copy()
    turned[row] += TURN * np.rint(rng.choice([-1, 1], turned.shape[1]) * _sizes(turned.shape[1]))
    if not np.array_equal(safety.of_states(sweep), safety.of_states(turned)):
        return False
    plain = _results(simulator, states)

    def same_after(shift: Floats) -> bool:
        moved = states.copy()
        moved[row] += shift
        gaps = _results(simulator, moved) - plain
        gaps[:, row] = (gaps[:, row] - shift + TURN / 2) % TURN - TURN / 2
        return bool((abs(gaps) <= 1e-4 * (1 + abs(plain))).all())

    turns = np.rint(rng.choice([-1, 1], states.shape[1]) * _sizes(states.shape[1]) ** 0.25)
    try:
        return same_after(TURN * turns) and not same_after(np.ones(states.shape[1]))
    except Exception:  # A model need not take states that its runs never reach.
        return False


def _sizes(count: int) -> Floats:
    return np.geomspace(1, 1e5, count)


def _reads(simulator: Simulator, visited: Floats) -> Bools:
    """``[output, variable]``, for each of the simulator's ``output_names``."""
    size = len(simulator.variables)
    reads = np.zeros((len(simulator.output_names), size), bool)
    try:
        program = simulator.program()
    except NotTraceable:
        states = _sample(visited)
        plain = _results(simulator, states)
        for row in range(size):
            swapped = states.copy()
            swapped[row] = np.roll(states[row], 1)
            try:
                reads[:, row] = (_results(simulator, swapped) != plain).any(axis=(0, 2))
            except Exception:  # The mix is no state, so the two variables are tied.
                reads[:, row] = True
            reads[:, row] |= np.ptp(states[row]) == 0  # Nothing is known of it.
        return reads
    for output in range(len(reads)):
        reads[output, list(program.keeping([output]).inputs_read())] = True
    return reads


def _sample(visited: Floats) -> Floats:
    """Some of the states, with the extremes of each variable."""
    chosen = np.random.default_rng(0).integers(visited.shape[1], size=_TRIALS)
    return visited.take([*chosen, *visited.argmin(axis=1), *visited.argmax(axis=1)], axis=1)


def _results(simulator: Simulator, states: Floats) -> Floats:
    """``[action, output, state]``, always with the same noise."""
    count = states.shape[1]
    noise = draw(simulator.noise or (), np.random.default_rng(0), count)
    with simulator.seeded([0]):
        outcomes = [simulator.step(states, a, noise) for a in range(len(simulator.actions))]
    rows = [[*o.states, *(np.zeros(count) if x is None else x for x in o[1:3])] for o in outcomes]
    infos = [() if outcome.info is None else outcome.info for outcome in outcomes]
    return np.array([[*own, *info] for own, info in zip(rows, infos, strict=True)])
