"""Runs the proof for one step at a time, with progress and checkpoints."""

import contextlib
import time

from shieldgym.grids.budget import Allowance
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.grids.problem import Problem
from shieldgym.grids.proofs.prover import Prover, proof_bytes
from shieldgym.grids.proofs.work import Work
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.resources import Resources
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
    """A prover that has played all of its rounds."""
    Allowance(problem, resources.max_memory).check(proof_bytes(problem), "needs about")
    prover = Prover(problem, program, resources.threads, work)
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
    """`prove`, but it gives up, with None, once every start state is lost."""
    Allowance(problem, resources.max_memory).check(proof_bytes(problem), "needs about")
    prover = Prover(problem, program, resources.threads, work)
    starts = problem.cells_of(problem.simulator.starts.T.copy())
    starts = starts[starts >= 0]
    with contextlib.closing(prover.rounds()) as rounds:
        kept = all(prover.allowed[0][:, starts].any() or not len(starts) for _ in rounds)
    return prover if kept else None


def _resume(prover: Prover, program: Program, store: Checkpoint | None) -> int:
    """Take in a saved proof, and return how many rounds it had played."""
    if store is None or (arrays := store.load(_PIECE, _ARRAYS)) is None:
        return 0
    key, done, may_leave, flags, allowed = arrays
    if key != program.key:
        raise store.of_another_job("the model now gives other transitions")
    prover.pyramid.flags[:], prover.pyramid.allowed[:] = flags, allowed
    prover.may_leave = bool(may_leave)
    return int(done)
