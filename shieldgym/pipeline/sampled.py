"""The paper's way to a shield: sampled transitions, the game, and perhaps repair."""

from shieldgym.abstraction.budget import Budget
from shieldgym.abstraction.labels import to_shield
from shieldgym.abstraction.sampler import Sampler
from shieldgym.abstraction.tasks import abstract
from shieldgym.checks.repair import refine_game
from shieldgym.errors import require_count
from shieldgym.games.safety_game import Game
from shieldgym.pipeline.request import Request
from shieldgym.pipeline.sampling_plan import open_checkpoint, sampled_frame
from shieldgym.pipeline.solution import Solution
from shieldgym.runtime.workers import Workers, count_workers


def solve_by_samples(job: Sampler, request: Request) -> Solution:
    problem, progress, frame = job.problem, request.progress, sampled_frame(job)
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
        frame = frame.noting(**record)
    shield = to_shield(problem, game.allowed, frame)
    return Solution(problem, shield, None if problem.monitor else game)
