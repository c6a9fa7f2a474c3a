"""From a problem to a shield: transitions, the game, and then proof or repair."""

from shieldgym.abstraction.budget import Budget
from shieldgym.abstraction.certifier import Certifier, certify, check_certifiable
from shieldgym.abstraction.checkpoint import Checkpoint
from shieldgym.abstraction.labels import to_shield
from shieldgym.abstraction.problem import Problem
from shieldgym.abstraction.tasks import abstract
from shieldgym.checks.repair import refine_game
from shieldgym.errors import ShieldGymError, require_count
from shieldgym.games.safety_game import Game
from shieldgym.pipeline.request import Request
from shieldgym.pipeline.sampling_plan import describe_job, plan_sampling, sampled_frame, samples_of
from shieldgym.pipeline.solution import Solution
from shieldgym.runtime.workers import Workers


def solve(problem: Problem, request: Request) -> Solution:
    """The most permissive shield on the problem's grid."""
    n_actions, progress = len(problem.frame.actions), request.progress
    budget = Budget(
        problem.grid, n_actions, samples_of(request), request.max_memory, progress, problem.n_modes
    )
    job = plan_sampling(problem, request)
    frame = sampled_frame(job)
    if request.certified:
        if request.refine:
            raise ShieldGymError("A certified shield has no leaks to repair. Leave out `refine`.")
        frame, job = frame.noting(**check_certifiable(problem)), Certifier(**vars(job))
    folder = request.checkpoint
    store = None if folder is None else Checkpoint(folder, describe_job(job, frame))
    with Workers(job, request.workers, problem.threaded, request.client) as pool:
        game = Game(*abstract(job, pool, budget, store, progress))
        if request.certified:
            certify(game, pool, progress)
    if request.refine:
        trials = None if request.refine is True else require_count("refine", request.refine)
        record = refine_game(problem, game, trials, request.seed, request.workers, progress)
        frame = frame.noting(**record)
    return Solution(problem, to_shield(problem, game.allowed, frame), game)
