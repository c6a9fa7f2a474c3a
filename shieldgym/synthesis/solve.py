"""From a problem to a shield: by proof where that can be done, and otherwise by samples."""

import contextlib
import functools
import warnings
from dataclasses import replace

from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.grids.budget import TooLarge
from shieldgym.grids.labels import shield_of_bits
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.precheck import Precheck, omissions_matter, precheck
from shieldgym.grids.proofs.work import OutOfWork, Work, units_a_box
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.synthesis.planned import check_plans, shield_with_plans
from shieldgym.synthesis.proven import prove
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.risk import bound_risk
from shieldgym.synthesis.sampled import solve_by_samples
from shieldgym.synthesis.sampling_plan import open_checkpoint, plan_sampling, proven_spec
from shieldgym.synthesis.solution import Solution
from shieldgym.tracing.programs.program import NotTraceable

_LEAST_WORK, _BOXES_A_PAIR = 10**8, 256


def solve(problem: Problem, request: Request) -> Solution:
    """The most permissive shield on the problem's grid."""
    if request.risk is not None:
        return bound_risk(problem, request)
    job = plan_sampling(problem, request)
    if request.looks_ahead:
        check_plans(problem, request)
    elif not wants_proof(job, request):
        return solve_by_samples(job, request)
    try:
        checked = precheck(problem)
    except NotTraceable as error:
        reason = problem.spec.provenance.untraced or str(error)
        if request.looks_ahead:
            raise ShieldGymError(
                f"Plans follow boxes of states, which needs a proof, but {reason}. "
                "Leave out `lookahead`."
            ) from None
        if request.certified is True and not problem.is_finite:
            raise ShieldGymError(
                f"Cannot certify: {reason}. Or use refine, which samples."
            ) from None
        solution = solve_by_samples(job, request)
        if problem.is_finite or problem.spec.provenance.untraced:
            return solution
        return solution.noting(unproven=reason)
    return _proven_or_sampled(job, checked, request)


def wants_proof(job: Sampler, request: Request) -> bool:
    """Whether a proof is to be tried."""
    if request.certified != "auto":
        if request.certified and request.refine:
            raise ShieldGymError("A certified shield has no leaks to repair. Leave out `refine`.")
        return bool(request.certified)
    papers_way = not job.systematic and job.problem.simulator.way == "compiled"
    exact = job.systematic and job.problem.is_finite
    preset_skips = request.grid is None and not request.defaults.certified
    return not (papers_way or request.noise == "random" or request.refine or exact or preset_skips)


def _proven_or_sampled(job: Sampler, checked: Precheck, request: Request) -> Solution:
    problem = job.problem

    @functools.cache
    def sampled() -> Solution | None:
        with contextlib.suppress(TooLarge):
            return solve_by_samples(job, request)
        return None

    # A proof takes a NaN, or a step out of bounds, as unsafe. Sampling tells the user of it.
    if checked.suspicious:
        sampled()
    try:
        store = open_checkpoint(job, request)
        prover = prove(
            problem, checked.program, request, store, _work_for(problem, checked, request)
        )
    except OutOfWork:
        reason = "a proof takes too long on this grid"
        if (other := sampled()) is None:
            return _proven_or_sampled(job, checked, replace(request, certified=True))
        return _unproven(other, reason, "Pass certified=True (--certified) to wait for it")
    if prover.may_leave and problem.must_stay_inside:
        sampled()
    spec = proven_spec(job, request)
    if request.looks_ahead:
        shield = shield_with_plans(problem, checked.program, request, spec, prover)
    else:
        shield = shield_of_bits(problem, prover.groups, spec)
    proven = Solution(problem, shield)
    if proven.holds_starts:
        return proven
    cause = "Try a finer grid"
    if omissions_matter(problem, checked.program):
        cause = (
            f"The grid omits {', '.join(problem.omitted)}, on which safety or the successors "
            "depend. Add it to the grid"
        )
        if request.certified is True:
            raise ShieldGymError(f"Cannot certify: t{cause[1:]}.")
    if request.certified is True or request.looks_ahead or (other := sampled()) is None:
        return proven
    if not (other.held & ~proven.held).any():
        return proven
    return _unproven(other, "a proof loses start states that sampling keeps", cause)


def _work_for(problem: Problem, checked: Precheck, request: Request) -> Work:
    """Where intervals grow wide, every cell is cut into thousands of pieces."""
    if request.certified is True or request.looks_ahead:
        return Work()
    pairs = problem.grid.n_cells * problem.n_modes * len(problem.spec.actions)
    return Work(max(_LEAST_WORK, _BOXES_A_PAIR * pairs * units_a_box(checked.program)))


def _unproven(sampled: Solution, reason: str, remedy: str) -> Solution:
    warnings.warn(
        f"The shield is sampled, not proven, since {reason}. {remedy}, or pass certified=False "
        "(--no-certified) to skip the proof.",
        ShieldGymWarning,
        stacklevel=6,
    )
    return sampled.noting(unproven=reason)
