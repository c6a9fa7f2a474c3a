"""Turns the user's options for sampling into a `Sampler`."""

from dataclasses import dataclass, field

import numpy as np

from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.models.preset import Preset
from shieldgym.runtime.resources import Resources

_DISCRETE_REPEATS = 64


@dataclass(frozen=True)
class SamplingOptions:
    """The arguments of `synthesize` with the same names. None means that ``defaults`` decides."""

    samples: int | None = None
    repeats: int | None = None
    noise: str | None = None
    noise_levels: int | None = None
    seed: int = 0
    defaults: Preset = field(default_factory=Preset)

    def sampler(self, problem: Problem, resources: Resources) -> Sampler:
        declared, defaults = problem.simulator.noise, self.defaults
        noise, repeats, levels = self.noise, self.repeats, self.noise_levels
        if repeats is None and declared is None and noise != "systematic":
            repeats = _default_repeats(problem, resources)
        if noise is None:
            random = declared is None or repeats is not None
            noise = "random" if random else "systematic" if levels else defaults.noise
        systematic = require_choice("noise", noise, ("random", "systematic")) == "systematic"
        if systematic and declared is None:
            raise ShieldGymError(
                "Systematic noise needs a CompiledModel, or a step that can be traced. "
                "Use noise='random', with repeats if the model is random."
            )
        if (levels is not None and not systematic) or (systematic and repeats not in (None, 1)):
            raise ShieldGymError(
                "`repeats` goes with noise='random', and `noise_levels` with noise='systematic'. "
                "Leave one of them out."
            )
        repeats = 1 if systematic else defaults.repeats if repeats is None else repeats
        levels = None if levels is None else require_count("noise_levels", levels, 2)
        repeats = require_count("repeats", repeats)
        samples = defaults.samples if self.samples is None else self.samples
        samples = require_count("samples", samples)
        return Sampler(problem, samples, systematic, repeats, self.seed, levels)


def _default_repeats(problem: Problem, resources: Resources) -> int | None:
    """A cell of whole numbers has one sample, so one draw of a random hook would miss most."""
    if not all(axis.integer for axis in problem.grid.axes):
        return None
    with resources.pool(problem, threaded=False) as pool:
        one, other = pool.map(_outcomes_under, [0, 1])
    return None if one == other else _DISCRETE_REPEATS


def _outcomes_under(problem: Problem, seed: int) -> bytes:
    """The outcomes of some steps from all over the grid, under a seed."""
    rng, n_actions = np.random.default_rng(0), len(problem.spec.actions)
    cells = np.unique(rng.integers(problem.grid.n_cells, size=256))
    states = sample_cells(problem, cells, lattice(problem, 1)).states
    states = np.tile(states[:, problem.safety.of_states(states)], 1 + 256 // len(cells))
    actions = np.unique(rng.integers(n_actions, size=32)).tolist() if states.size else []
    with problem.simulator.seeded([seed]):
        outcomes = [problem.simulator.step(states, action, states[:0]) for action in actions]
    return b"".join(part.tobytes() for outcome in outcomes for part in outcome if part is not None)
