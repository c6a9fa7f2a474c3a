"""The paper's algorithm: sample the transitions, solve the game, and repair leaks if asked to."""

from shieldgym.checks.repair import refine_game
from shieldgym.errors import require_count
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.grids.games.safety_game import Game
from shieldgym.grids.labels import to_shield
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.grids.sampling.tasks import sample_transitions
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.fingerprints import fingerprint
from shieldgym.runtime.resources import Resources
from shieldgym.shields.grid import GridShield
from shieldgym.shields.spec import GridSpec
from shieldgym.version import VERSION


def sampled_shield(
    sampler: Sampler, refine: bool | int, checkpointed: GridSpec, resources: Resources
) -> tuple[GridShield, Game]:
    """The shield and its solved game. ``checkpointed`` describes the job to its checkpoint."""
    problem, spec = sampler.problem, sampled_spec(sampler)
    checkpoint = open_checkpoint(resources.checkpoint, sampler, checkpointed)
    game = Game(*sample_transitions(sampler, resources, checkpoint), threads=resources.threads)
    if refine:
        budget = None if refine is True else require_count("refine", refine)
        spec = spec.noting(**refine_game(problem, game, budget, sampler.seed, resources))
    return to_shield(problem, game.allowed, spec), game


def sampled_spec(sampler: Sampler) -> GridSpec:
    """The problem's spec, with the settings of the sampling and the guarantee that it gives."""
    problem = sampler.problem
    settings = {
        "samples": sampler.samples,
        "noise": "systematic" if sampler.systematic else "random",
        "repeats": sampler.repeats,
        "noise_levels": sampler.levels,
        "seed": sampler.seed,
    }
    spec = problem.spec.noting(method="sampled", settings=settings)
    if sampler.systematic and problem.is_finite:
        return spec.noting(method="exact", assumptions=problem.assumptions())
    return spec


def proven_spec(sampler: Sampler, depth: int) -> GridSpec:
    """The problem's spec, with the guarantee of a proof whose plans have up to ``depth`` steps."""
    spec = sampled_spec(sampler)
    settings = {**(spec.provenance.settings or {}), **({"lookahead": depth} if depth > 1 else {})}
    assumptions = sampler.problem.assumptions()
    return spec.noting(method="certified", assumptions=assumptions, settings=settings)


def open_checkpoint(folder: PathLike | None, sampler: Sampler, spec: GridSpec) -> Checkpoint | None:
    """A checkpoint that records everything on which the job's transitions depend."""
    if folder is None:
        return None
    problem = sampler.problem
    function = getattr(problem.safety.function, "__func__", problem.safety.function)
    job = {
        "shieldgym_version": VERSION,
        "grid": str(spec.grid),
        **spec.noting(untraced=None).provenance.as_mapping(),
        "variables": spec.names,
        "actions": spec.actions.values,
        "out_of_bounds_rule": "error" if problem.must_stay_inside else spec.outside,
        "transform": spec.transform.text() if spec.transform else None,
        "safety_property": str(spec.safe or fingerprint(function, objects=False)),
        "model_code": problem.simulator.fingerprint(),
        "task_size": sampler.blocks_a_task,
    }
    return Checkpoint(folder, job)
