"""How a request has a problem sampled, and what a file and a checkpoint say of that."""

from typing import Any

from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.grids.problem import Problem
from shieldgym.grids.sampling.sampler import Sampler, default_repeats
from shieldgym.runtime.fingerprints import fingerprint
from shieldgym.shields.spec import GridSpec
from shieldgym.synthesis.request import Request
from shieldgym.version import VERSION


def samples_of(request: Request) -> int:
    """The samples along each real axis of a cell."""
    given = request.samples
    return require_count("samples", request.defaults.samples if given is None else given)


def plan_sampling(problem: Problem, request: Request) -> Sampler:
    """The sampling job."""
    declared, defaults = problem.simulator.noise, request.defaults
    noise, repeats, levels = request.noise, request.repeats, request.noise_levels
    if repeats is None and declared is None and noise != "systematic":
        repeats = default_repeats(problem, request.workers, request.client)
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
    return Sampler(problem, samples_of(request), systematic, repeats, request.seed, levels)


def sampled_spec(job: Sampler) -> GridSpec:
    """The problem's spec, with how it is sampled and what that promises."""
    settings = {
        "samples": job.samples,
        "noise": "systematic" if job.systematic else "random",
        "repeats": job.repeats,
        "noise_levels": job.levels,
        "seed": job.seed,
    }
    spec = job.problem.spec.noting(method="sampled", settings=settings)
    if job.systematic and job.problem.is_finite:
        return spec.noting(method="exact", assumptions=job.problem.assumptions())
    return spec


def proven_spec(job: Sampler, request: Request) -> GridSpec:
    """The problem's spec, with what a proof promises."""
    spec = sampled_spec(job).noting(method="certified", assumptions=job.problem.assumptions())
    if not request.looks_ahead:
        return spec
    return spec.noting(
        settings={**(spec.provenance.settings or {}), "lookahead": request.lookahead}
    )


def open_checkpoint(job: Sampler, request: Request) -> Checkpoint | None:
    """Under ``certified="auto"``, one folder serves both the proof and the samples."""
    if request.checkpoint is None:
        return None
    spec = proven_spec(job, request) if request.certified is True else sampled_spec(job)
    return Checkpoint(request.checkpoint, _describe_job(job, spec.noting(untraced=None)))


def _describe_job(job: Sampler, spec: GridSpec) -> dict[str, Any]:
    """All that decides a job's transitions, for its checkpoint."""
    problem = job.problem
    function = getattr(problem.safety.function, "__func__", problem.safety.function)
    return {
        "shieldgym_version": VERSION,
        "grid": str(spec.grid),
        **spec.provenance.as_mapping(),
        "variables": spec.names,
        "actions": spec.actions.values,
        "out_of_bounds_rule": "error" if problem.must_stay_inside else spec.outside,
        "transform": spec.transform.text() if spec.transform else None,
        "safety_property": str(spec.safe or fingerprint(function, objects=False)),
        "model_code": problem.simulator.fingerprint(),
        "task_size": job.blocks_a_task,
    }
