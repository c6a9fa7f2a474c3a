"""Finds a problem's transition probabilities: exactly, by proof, or from samples."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, ShieldGymWarning, require_count
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.precheck import precheck_with_any_noise
from shieldgym.grids.risk.binned_chances import Binning
from shieldgym.grids.risk.branches import Branches, Chances
from shieldgym.grids.risk.chance_game import ChanceGame, chance_game
from shieldgym.grids.risk.sampled_chances import ChanceSampler
from shieldgym.grids.sampling.options import SamplingOptions
from shieldgym.grids.sampling.samples import lattice, sample_cells
from shieldgym.models.noise import Choice, Disturbance
from shieldgym.runtime.memory import format_size
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.resources import Resources
from shieldgym.tracing.programs.program import NotTraceable

_TAILS_SHARE, _UNSEEN_SHARE = 0.005, 1 / 3
"""The shares of the risk that go to the tails of normal noise, and to what samples never show."""
_BOXES, _BOXES_A_TASK, _MOST_MIXES = 10**7, 2**17, 2**16
_PLAIN_CALLS, _BATCHED_CALLS, _CALLS_A_TASK = 3 * 10**6, 5 * 10**7, 2**14
_OUTCOME_BYTES, _MODE_BYTES, _PAIR_BYTES = 130, 50, 600


@dataclass(frozen=True)
class ChanceModel:
    """A method of finding the probabilities, and the guarantee that it gives."""

    problem: Problem
    method: str
    of_cells: Callable[[Ints], Chances]
    cells_a_task: int
    settings: dict[str, Any]
    unproven: str | None = None

    def assumptions(self) -> list[str]:
        """The assumptions of a bound on this game, as clauses."""
        problem = self.problem
        assumed = [text for text in problem.assumptions() if "never lets a run leave" not in text]
        if self.method != "exact":
            assumed.append("each step's noise is drawn afresh")
        if self.method == "statistical" and not all(axis.integer for axis in problem.grid.axes):
            assumed.append("no point of a cell is riskier than the worst of its samples")
        if self.method == "statistical" and problem.omitted:
            assumed.append(f"{', '.join(problem.omitted)} has no effect")
        return assumed

    def run(self, span: tuple[int, int]) -> Chances:
        return self.of_cells(np.arange(*span))

    def game(self, resources: Resources) -> ChanceGame:
        """Find the probabilities of every cell, and build the game from them."""
        problem, size, total = self.problem, self.cells_a_task, self.problem.grid.n_cells
        limit = resources.memory_limit()
        needed = total * len(problem.spec.actions) * problem.n_modes * _PAIR_BYTES
        self._check_room(needed, limit)
        spans = [(first, min(first + size, total)) for first in range(0, total, size)]
        parts = []
        with (
            resources.pool(self, problem.threaded) as pool,
            Progress("Finding the chances", len(spans), resources.progress) as bar,
        ):
            for part in pool.map(ChanceModel.run, spans):
                parts.append(part)
                each = _OUTCOME_BYTES + _MODE_BYTES * problem.n_modes
                self._check_room(needed := needed + len(part.branches.firsts) * each, limit)
                bar.advance()
        branches, rewards, unsafe = zip(*parts, strict=True)
        paid = np.nan_to_num(np.concatenate(rewards), posinf=0, neginf=0)
        whole = Chances(Branches.joined(branches), paid, np.concatenate(unsafe))
        table = problem.monitor.table if problem.monitor else None
        return chance_game(whole, problem.grid.shape, table, problem.spec.outside == "safe")

    def _check_room(self, needed: int, limit: int) -> None:
        if needed > limit:
            raise ShieldGymError(
                f"A bound on risk over {self.problem.grid.n_cells:,} cells needs more than the "
                f"{format_size(limit)} of memory that it may use. Use fewer cells, or raise "
                "max_memory (--max-memory)."
            )


def chance_model(
    problem: Problem, risk: float, horizon: int, sampled: bool, options: SamplingOptions
) -> ChanceModel:
    """Choose the method: exact for a finite problem, a proof for a traced one, or else samples.

    With ``sampled``, no proof is tried.
    """
    given = {"samples": options.samples, "repeats": options.repeats, "levels": options.noise_levels}
    samples, repeats, levels = (0 if x is None else require_count(k, x) for k, x in given.items())
    problem = replace(problem, must_stay_inside=False)  # Leaving the grid is one more way to fail.
    if problem.is_finite:
        return ChanceModel(problem, "exact", partial(_exact_chances, problem), 2**14, {})
    program, why = None, None
    try:
        program = None if sampled else precheck_with_any_noise(problem).program
    except NotTraceable as reason:
        why = problem.spec.provenance.untraced or str(reason)
    if program is None:
        for variable in problem.simulator.noise or ():
            if isinstance(variable, Disturbance):
                remedy = 'Leave out certified=False and noise="random".'
                warnings.warn(
                    f"The chances of `{variable.name}` are not known, and samples take it as "
                    "uniform, so the real risk may exceed the bound. Only a proof covers it. "
                    f"{f'There is none, since {why}.' if why else remedy}",
                    ShieldGymWarning,
                    stacklevel=2,
                )
        sampler = _with_repeats(
            ChanceSampler(problem, samples or 2, repeats, options.seed), risk, horizon
        )
        calls = sampler.repeats * sampler.shares.shape[1] * len(problem.spec.actions)
        settings = {"samples": sampler.samples, "repeats": sampler.repeats, "seed": sampler.seed}
        size = max(_CALLS_A_TASK // calls, 1)
        return ChanceModel(problem, "statistical", sampler.chances, size, settings, why)
    tails = max(_TAILS_SHARE * risk / horizon, 1e-300)
    binning = Binning(problem, program, levels or _bin_count(problem), tails)
    if binning.n_bins > _MOST_MIXES:
        raise ShieldGymError(
            f"The noise has {binning.n_bins:,} mixes of bins, past the limit of {_MOST_MIXES:,}. "
            "Lower noise_levels (--noise-levels), or draw fewer numbers in a step."
        )
    size = max(_BOXES_A_TASK // binning.n_bins, 1)
    return ChanceModel(problem, "certified", binning.chances, size, {"noise_levels": binning.count})


def _bin_count(problem: Problem) -> int:
    """Bins much narrower than a cell's own reach add little, unless the cells are points."""
    noise = problem.simulator.noise or ()
    choices = [len(variable.values) for variable in noise if isinstance(variable, Choice)]
    pairs = problem.grid.n_cells * len(problem.spec.actions)
    mixes = min(max(_BOXES // pairs, 32), _MOST_MIXES // 8) / math.prod(choices)
    most = 1024 if all(axis.integer for axis in problem.grid.axes) else 64
    return int(min(max(mixes ** (1 / max(len(noise) - len(choices), 1)), 4), most))


def _with_repeats(sampler: ChanceSampler, risk: float, horizon: int) -> ChanceSampler:
    """The sampler with the given repeats, or else as many as the risk needs and time allows."""
    if not risk:
        raise ShieldGymError("Samples cannot show that a risk is 0. Give a risk above 0.")
    problem, repeats = sampler.problem, sampler.repeats
    wanted = sampler.repeats_for(_UNSEEN_SHARE * risk / horizon)
    calls = problem.grid.n_cells * len(problem.spec.actions) * sampler.shares.shape[1]
    if not repeats:
        batched = problem.simulator.noise is not None or getattr(
            problem.simulator, "batched", False
        )
        repeats = min(wanted, (_BATCHED_CALLS if batched else _PLAIN_CALLS) // calls)
    if repeats < sampler.repeats_for(risk):
        raise ShieldGymError(
            f"The chances come from samples, and {repeats:,} repeats cannot show a risk of "
            f"{risk:g} over {horizon:,} steps. That takes about repeats={wanted} (--repeats), or "
            f"{wanted * calls:.1e} simulations. Use fewer cells, a shorter horizon or a higher "
            "risk; or give a table P, or a step that can be traced, for a proof."
        )
    return replace(sampler, repeats=repeats)


def _exact_chances(problem: Problem, cells: Ints) -> Chances:
    """The exact chances of some ascending cells of a finite problem, by trying all its noise."""
    simulator, n_actions = problem.simulator, len(problem.spec.actions)
    samples = sample_cells(problem, cells, lattice(problem, 1))
    samples = samples.where(problem.safety.of_states(samples.states))
    states, rows = samples.states, np.searchsorted(cells, samples.cells)
    rewards, unsafe, parts = np.zeros((len(cells), n_actions)), np.ones(len(cells), bool), []
    unsafe[rows] = False
    values = [variable.sweep() for variable in simulator.noise or ()]
    for action, draw in itertools.product(range(n_actions), itertools.product(*values)):
        noise = np.array(draw, np.float64).reshape(-1, 1).repeat(len(rows), axis=1)
        chances = simulator.chances(states, action, noise) if len(rows) else np.empty(0)
        if not (kept := chances > 0).any():
            continue
        before, drawn = states.compress(kept, axis=1), noise.compress(kept, axis=1)
        outcome = simulator.step(before, action, drawn)
        targets = problem.judge(before, action, outcome).astype(np.int64)
        letters = problem.letters(before, action, outcome) if problem.monitor else 0 * targets
        pairs = samples.cells[kept] * n_actions + action
        parts.append(Branches.plain(pairs, chances[kept], targets, letters))
        paid = simulator.rewards(before, action, drawn)
        rewards[rows[kept], action] += chances[kept] * paid
    return Chances(Branches.joined(parts), rewards, unsafe)
