"""Runs the proofs, for one step at a time and for recovery plans, and builds their shields."""

import contextlib
import time
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.grids.budget import MAX_CELLS, Allowance, TooLarge
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.grids.labels import action_bits, shield_of_labels
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.plan_game import MAX_AXES, MAX_CODES, PlanGame, plan_bytes
from shieldgym.grids.proofs.plan_walk import NO_CODE
from shieldgym.grids.proofs.prover import Prover, proof_bytes
from shieldgym.grids.proofs.work import Work
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.resources import Resources
from shieldgym.shields.grid import GridShield
from shieldgym.shields.plans import NO_PLAN, Plans
from shieldgym.shields.spec import GridSpec
from shieldgym.tracing.programs.program import Program

_SAVE_SECONDS = 10.0
_PIECE, _ARRAYS = "proof", ("key", "done", "may_leave", "flags", "allowed")


def prove(
    problem: Problem,
    program: Program,
    resources: Resources,
    work: Work,
    store: Checkpoint | None = None,
) -> Prover:
    """Run a proof to its fixed point, and save it to the checkpoint now and then."""
    prover = _prover(problem, program, resources, work)
    first, saved = _resume(prover, program, store), time.monotonic()
    with Progress("Proving", None, resources.progress) as bar:
        for done, lost in enumerate(prover.rounds(first), first + 1):
            bar.advance(note=f"round {done}, which lost {lost:,} cells")
            last = done > 1 and not lost
            if store is not None and (last or time.monotonic() > saved + _SAVE_SECONDS):
                state = program.key, done, prover.may_leave, *prover.pyramid[2:]
                store.save(_PIECE, dict(zip(_ARRAYS, state, strict=True)))
                saved = time.monotonic()
    return prover


def prove_starts(
    problem: Problem, program: Program, resources: Resources, work: Work
) -> Prover | None:
    """Like `prove`, but it returns None as soon as every start state is lost."""
    prover = _prover(problem, program, resources, work)
    starts = problem.cells_of(problem.simulator.starts.T.copy())
    starts = starts[starts >= 0]
    with contextlib.closing(prover.rounds()) as rounds:
        kept = all(prover.allowed[0][:, starts].any() or not len(starts) for _ in rounds)
    return prover if kept else None


def _prover(problem: Problem, program: Program, resources: Resources, work: Work) -> Prover:
    Allowance(problem, resources.max_memory).check(proof_bytes(problem), "needs about")
    return Prover(problem, program, resources.threads, work)


def _resume(prover: Prover, program: Program, store: Checkpoint | None) -> int:
    """Load a saved proof into the prover, and return how many rounds it had done."""
    if store is None or (arrays := store.load(_PIECE, _ARRAYS)) is None:
        return 0
    key, done, may_leave, flags, allowed = arrays
    if key != program.key:
        raise store.of_another_job("the model now gives other transitions")
    prover.pyramid.flags[:], prover.pyramid.allowed[:] = flags, allowed
    prover.may_leave = bool(may_leave)
    return int(done)


def check_plans(problem: Problem, depth: int, resources: Resources) -> None:
    """Refuse a problem that has a monitor, or is too large for plans of ``depth`` steps."""
    grid = problem.grid
    if problem.monitor is not None:
        raise ShieldGymError(
            "`lookahead` does not work with a rule over time. Leave it out, and use a finer grid."
        ).advising(lookahead=None)
    if (len(problem.spec.actions) * depth) ** 2 > MAX_CODES or len(grid.axes) > MAX_AXES:
        raise TooLarge(
            f"Plans need at most {MAX_AXES} axes, and `lookahead` times the number of actions at "
            f"most {MAX_CODES**0.5:.0f}. Use fewer."
        )
    Allowance(problem, resources.max_memory).check(plan_bytes(problem), "needs, for plans, about")
    if np.prod([1.0 + axis.cells * (1 + axis.periodic) for axis in grid.axes]) > MAX_CELLS:
        raise TooLarge(f"A grid of {grid.n_cells:,} cells is too large for plans. Use fewer.")


def play_plans(
    game: PlanGame, progress: bool, sure: Bools, worth_trying: Bools | None = None
) -> PlanGame:
    """Solve the game. The ``sure`` cells are taken as safe without a search for their plans."""
    with Progress("Finding plans", None, progress) as bar:
        for done, lost in enumerate(game.rounds(sure, worth_trying), 1):
            bar.advance(note=f"round {done}, which lost {lost:,} cells")
    return game


def shield_with_plans(
    problem: Problem,
    program: Program,
    depth: int,
    spec: GridSpec,
    one_step: Prover,
    resources: Resources,
) -> GridShield:
    """A shield with plans, which also allows everything that the proof ``one_step`` allows."""
    game = PlanGame(problem, program, depth, resources.threads)
    play_plans(game, resources.progress, one_step.live)
    shield = shield_of_plans(problem, spec, game, one_step.allowed[0], resources.progress)
    assert shield is not None
    return shield


def shield_of_plans(
    problem: Problem, spec: GridSpec, game: PlanGame, one_step: Ints | None, progress: bool
) -> GridShield | None:
    """Choose and prove each cell's plans. Returns None if a cell taken as sure has no plan."""
    n_actions, cells = len(spec.actions), np.flatnonzero(game.live)
    numbers = _PlanNumbers()
    own_labels, rows = np.zeros(len(cells), np.int64), np.zeros((1, 0), np.int64)
    with Progress("Choosing plans", n_actions, progress) as bar:
        for action, bit in enumerate(action_bits(n_actions)):
            direct = np.zeros(len(cells), bool)
            if one_step is not None:
                direct = one_step[action >> 3, cells] & bit != 0
            follow_ups = np.full(len(cells), NO_PLAN)
            codes, places = np.unique(game.best_codes(cells[~direct], action), return_inverse=True)
            rests = [-1 if c == NO_CODE else numbers.of(game.actions_of(c)[1:]) for c in codes]
            follow_ups[~direct] = np.array(rests, np.int64)[places]
            present, own_labels = np.unique(own_labels << 32 | follow_ups + 1, return_inverse=True)
            rows = np.column_stack([rows[present >> 32], (present & 2**32 - 1) - 1])
            bar.advance()
    if (rows < 0).all(axis=1).any():
        return None
    rows = np.vstack([np.full(n_actions, -1), rows])
    labels = np.zeros(len(game.live), np.min_scalar_type(len(rows)))
    labels[cells] = own_labels + 1
    if rows.max() > NO_PLAN:
        spec = replace(spec, memory=(Plans(*numbers.arrays(), rows, spec.actions.names),))
    return shield_of_labels(problem, rows >= 0, labels, spec)


class _PlanNumbers:
    """Numbers sequences of actions as `Plans` does: a plan comes after its own remainder."""

    def __init__(self) -> None:
        self._numbers = {(-1, NO_PLAN): NO_PLAN}

    def of(self, actions: list[int]) -> int:
        number = NO_PLAN
        for action in reversed(actions):
            number = self._numbers.setdefault((action, number), len(self._numbers))
        return number

    def arrays(self) -> tuple[Ints, Ints]:
        pairs = np.array(list(self._numbers))
        return pairs[:, 0].copy(), pairs[:, 1].copy()
