"""From a problem to a shield: by proof where that can be done, and otherwise by samples."""

import contextlib
import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.grids.budget import TooLarge
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.labels import shield_of_bits
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.precheck import Precheck, omissions_matter, precheck
from shieldgym.grids.proofs.work import OutOfWork, Work, units_a_box
from shieldgym.grids.risk.risk_shield import RiskBound, risk_shield
from shieldgym.grids.sampling.options import SamplingOptions
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.runtime.resources import Resources
from shieldgym.shields.grid import GridShield
from shieldgym.shields.spec import GridSpec
from shieldgym.synthesis.proven import check_plans, prove, shield_with_plans
from shieldgym.synthesis.sampled import open_checkpoint, proven_spec, sampled_shield, sampled_spec
from shieldgym.tracing.programs.program import NotTraceable

_LEAST_WORK, _BOXES_A_PAIR = 10**8, 256


@dataclass(frozen=True)
class Solution:
    problem: Problem
    shield: GridShield
    game: Game | None = None
    """The solved game of a sampled shield with no memory, in which leaks can be repaired."""
    diagnosis: str | None = None
    """Why the shield misses a start state, and what would hold it."""
    advice: Mapping[str, Any] | None = None
    """Arguments of `synthesize` that may hold those start states, with the values to try."""
    next_try: str = ""
    """The sentence, with a line of code, that ends the warning of those start states."""
    warnings: tuple[str, ...] = ()
    """What the user has to be told, if this solution is the one that they get."""

    @functools.cached_property
    def held(self) -> Bools:
        """Whether each start state allows an action; with none known, whether any state does."""
        shield, starts = self.shield, self.problem.simulator.starts.tolist()
        if not starts:
            return np.array([shield.action_sets.any()])
        return shield.allows_any[[shield.label(start) for start in starts]]

    @property
    def holds_starts(self) -> bool:
        return bool(self.held.all())

    def noting(self, **facts: Any) -> "Solution":
        """A copy with more fields of its shield's provenance set."""
        shield = copy.copy(self.shield)
        shield.spec = shield.spec.noting(**facts)
        return replace(self, shield=shield)

    def warning(self, message: str) -> "Solution":
        """A copy with one more warning."""
        return replace(self, warnings=(*self.warnings, message))


def optional_count(name: str, count: float | None) -> int | None:
    """A positive whole number, which may be written as a float such as 1e6; or None."""
    if count is None:
        return None
    whole = isinstance(count, float) and count.is_integer()
    return require_count(name, int(count) if whole else count)


@dataclass(frozen=True)
class Solver:
    """Solves a problem with the guarantee that the user asked for."""

    sampling: SamplingOptions
    resources: Resources
    certified: bool | str = "auto"
    lookahead: int | None = None
    refine: bool | int = False
    bound: RiskBound | None = None

    def __post_init__(self) -> None:
        if isinstance(self.certified, str):
            require_choice("value of certified, besides True and False,", self.certified, ["auto"])
        else:
            object.__setattr__(self, "certified", bool(self.certified))
        object.__setattr__(self, "lookahead", optional_count("lookahead", self.lookahead))
        if self.bound is not None:
            self.bound.refuse(
                lookahead=self.depth > 1, refine=self.refine, checkpoint=self.resources.checkpoint
            )

    @property
    def depth(self) -> int:
        """The most steps of a recovery plan. With 1 there are no plans."""
        return self.lookahead or 1

    @property
    def needs_proof(self) -> bool:
        return self.certified is True or self.depth > 1

    def sampler(self, problem: Problem) -> Sampler:
        return self.sampling.sampler(problem, self.resources)

    def solve(self, problem: Problem, proof_by_default: bool = True) -> Solution:
        """The most permissive shield on the problem's grid."""
        if self.bound is not None:
            shield = risk_shield(problem, self.bound, self.certified, self.sampling, self.resources)
            return Solution(problem, shield)
        sampler = self.sampler(problem)
        if self.depth > 1:
            self.check_plans(problem)
        elif not self.tries_proof(sampler, proof_by_default):
            return self.sample(sampler)
        try:
            prechecked = precheck(problem)
        except NotTraceable as error:
            reason = problem.spec.provenance.untraced or str(error)
        else:
            return self._prove_or_sample(sampler, prechecked)
        if self.depth > 1:
            raise ShieldGymError(
                f"Plans follow boxes of states, which needs a proof, but {reason}. "
                "Leave out `lookahead`."
            ).advising(lookahead=None)
        if self.certified is True and not problem.is_finite:
            raise ShieldGymError(
                f"Cannot certify: {reason}. Or use refine, which samples."
            ).advising(certified="auto", refine=True)
        solution = self.sample(sampler)
        if problem.is_finite or problem.spec.provenance.untraced:
            return solution
        return solution.noting(unproven=reason)

    def check_plans(self, problem: Problem) -> None:
        """Refuse, before any long work, a problem that cannot have plans."""
        if self.certified is False or self.refine:
            raise ShieldGymError(
                "Plans are found by proof, not from samples. Leave out `lookahead`, or else "
                "certified=False and `refine`."
            ).advising(lookahead=None)
        check_plans(problem, self.depth, self.resources)

    def tries_proof(self, sampler: Sampler, by_default: bool = True) -> bool:
        if self.certified != "auto":
            if self.certified and self.refine:
                raise ShieldGymError(
                    "A certified shield has no leaks to repair. Leave out `refine`."
                ).advising(refine=False)
            return bool(self.certified)
        as_in_the_paper = not sampler.systematic and sampler.problem.simulator.way == "compiled"
        exact = sampler.systematic and sampler.problem.is_finite
        asks_for_samples = self.sampling.noise == "random" or self.refine
        return by_default and not (as_in_the_paper or asks_for_samples or exact)

    def sample(self, sampler: Sampler) -> Solution:
        problem, checkpointed = sampler.problem, self._checkpointed(sampler)
        shield, game = sampled_shield(sampler, self.refine, checkpointed, self.resources)
        return Solution(problem, shield, None if problem.monitor else game)

    def _checkpointed(self, sampler: Sampler) -> GridSpec:
        """Under ``certified="auto"``, one checkpoint serves both the proof and the samples."""
        return proven_spec(sampler, self.depth) if self.certified is True else sampled_spec(sampler)

    def _prove_or_sample(self, sampler: Sampler, prechecked: Precheck) -> Solution:
        problem, program, resources = sampler.problem, prechecked.program, self.resources

        @functools.cache
        def sampled() -> Solution | None:
            with contextlib.suppress(TooLarge):
                return self.sample(sampler)
            return None

        # A proof takes a NaN, or a step out of bounds, as unsafe. Sampling reports it as an error.
        if prechecked.suspicious:
            sampled()
        # Where intervals grow wide, a proof cuts every cell into thousands of pieces.
        pairs = problem.grid.n_cells * problem.n_modes * len(problem.spec.actions)
        units = max(_LEAST_WORK, _BOXES_A_PAIR * pairs * units_a_box(program))
        work = Work() if self.needs_proof else Work(units)
        checkpoint = open_checkpoint(resources.checkpoint, sampler, self._checkpointed(sampler))
        try:
            prover = prove(problem, program, resources, work, checkpoint)
        except OutOfWork:
            if (other := sampled()) is None:
                return replace(self, certified=True)._prove_or_sample(sampler, prechecked)
            remedy = "Pass certified=True (--certified) to wait for it"
            return _unproven(other, "a proof takes too long on this grid", remedy)
        if prover.may_leave and problem.must_stay_inside:
            sampled()
        spec = proven_spec(sampler, self.depth)
        if self.depth > 1:
            shield = shield_with_plans(problem, program, self.depth, spec, prover, resources)
        else:
            shield = shield_of_bits(problem, prover.groups, spec)
        proven = Solution(problem, shield)
        if proven.holds_starts:
            return proven
        remedy = "Try a finer grid"
        if omissions_matter(problem, program):
            remedy = (
                f"The grid omits {', '.join(problem.omitted)}, on which safety or the successors "
                "depend. Add it to the grid"
            )
            if self.certified is True:
                raise ShieldGymError(f"Cannot certify: t{remedy[1:]}.").advising(grid="auto")
        if self.needs_proof or (other := sampled()) is None or not (other.held > proven.held).any():
            return proven
        return _unproven(other, "a proof loses start states that sampling keeps", remedy)


def _unproven(sampled: Solution, reason: str, remedy: str) -> Solution:
    return sampled.noting(unproven=reason).warning(
        f"The shield is sampled, not proven, since {reason}. {remedy}, or pass certified=False "
        "(--no-certified) to skip the proof."
    )
