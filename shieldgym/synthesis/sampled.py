"""The paper's way to a shield: sampled transitions, the game, and perhaps repair."""

from shieldgym.checks.repair import refine_game
from shieldgym.errors import require_count
from shieldgym.grids.budget import Budget
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.labels import to_shield
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.grids.sampling.tasks import abstract
from shieldgym.runtime.workers import Workers, count_workers
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.sampling_plan import open_checkpoint, sampled_spec
from shieldgym.synthesis.solution import Solution


def solve_by_samples(job: Sampler, request: Request) -> Solution:
    problem, progress, spec = job.problem, request.progress, sampled_spec(job)
    budget = Budget(problem, job.samples, request.max_memory, progress)
    store = open_checkpoint(job, request)
    with Workers(job, request.workers, problem.threaded, request.client) as pool:
        game = Game(
            *abstract(job, pool, budget, store, progress), threads=count_workers(request.workers)
        )
    if request.refine:
        trials = None if request.refine is True else require_count("refine", request.refine)
        record = refine_game(
            problem, game, trials, request.seed, request.workers, progress, request.client
        )
        spec = spec.noting(**record)
    shield = to_shield(problem, game.allowed, spec)
    return Solution(problem, shield, None if problem.monitor else game)
