"""The entry point of synthesis."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import shieldgym
from shieldgym.errors import ShieldGymError, ShieldGymWarning, require_choice, require_count
from shieldgym.models.access import StateSource, require_env
from shieldgym.models.choosing import ModelOptions, Names
from shieldgym.models.identity import identify
from shieldgym.models.making import Env
from shieldgym.models.plain import Hook
from shieldgym.models.preset import Preset
from shieldgym.models.rebinding import fingerprint
from shieldgym.models.recalling import remember
from shieldgym.models.safety import SafeOption
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.workers import Workers
from shieldgym.shields.grid import GridShield
from shieldgym.synthesis import posing
from shieldgym.synthesis.budget import Budget
from shieldgym.synthesis.checkpoint import Checkpoint
from shieldgym.synthesis.driver import abstract
from shieldgym.synthesis.game import Game
from shieldgym.synthesis.initial import judge_outside
from shieldgym.synthesis.labelling import to_shield
from shieldgym.synthesis.problem import Problem
from shieldgym.synthesis.reachability import Sampler, default_repeats

OUT_OF_BOUNDS = ("error", "safe", "unsafe", "auto")


def synthesize(
    env: Env,
    grid: str | None = None,
    *,
    variables: Names = None,
    safe: SafeOption = None,
    simulate: Hook | None = None,
    batched: bool = False,
    state: StateSource = None,
    actions: Any = None,
    preset: str | None = None,
    samples: int | None = None,
    repeats: int | None = None,
    noise: str | None = None,
    noise_levels: int | None = None,
    out_of_bounds: str | None = None,
    transform: posing.TransformOption = None,
    domain: str | None = None,
    refine: bool | int = False,
    certified: bool = False,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    max_memory: str | float | None = None,
    progress: bool = True,
) -> GridShield:
    """Compute the most permissive shield on a grid. What is left out comes from the preset.

    It warns, with a `ShieldGymWarning`, if the shield is empty or misses start states.

    Args:
        env: A Gymnasium environment. Its running episode is left as it was.
        grid: Grid text, such as ``"v[-13,13]:1300, p[0,11]:550, location"``. A variable that
            it omits takes its value in the start state.
        variables: The names of the state's entries, for an environment that has none.
        safe: What must always hold: an expression, which may also read the step's ``reward``
            and ``terminated``, or a function of the state.
        simulate: ``simulate(state, action)``, in place of the environment's own simulator.
        batched: Whether ``simulate`` takes and returns arrays with a row a state.
        state: The attribute or attributes that hold the true state, or a function of the unwrapped
            environment that returns it. The default is ``state`` or ``s``.
        actions: The finite set to pick from a ``Box`` action space.
        preset: The name of one of the model's presets.
        samples: The paper's n: samples along each real axis of a cell.
        repeats: The paper's m: simulations of each sample, under random noise. The default
            is 1, or 64 for a random hook on a grid of whole numbers, where a cell has one sample.
        noise: ``"random"`` draws the noise; ``"systematic"`` sweeps declared noise.
        noise_levels: Values swept in each noise interval, in place of the model's own number.
        out_of_bounds: ``"error"``, ``"safe"``, ``"unsafe"`` or ``"auto"``.
        transform: A `Transform`, or the name of one of the model's.
        domain: Which vectors are states at all, as in ``"p >= 0"``. Other samples are skipped.
        refine: Repair leaks until a search finds none; a number is that search's budget.
        certified: Prove the shield by interval arithmetic. It needs a `CompiledModel`.
        seed: The same seed gives the same shield, however the work is spread.
        workers: Threads or processes. The default is every core.
        client: A Dask client, or a scheduler's address, to spread the simulations on.
        checkpoint: A folder that keeps finished work, from which a later call goes on.
        max_memory: Refuse a job that needs more, as in ``"8GiB"``. The default is what is free.
        progress: Whether to show progress and estimates on standard error.
    """
    core = require_env(env).unwrapped
    seed = require_count("seed", seed, 0) % 2**63
    defaults = posing.find_preset(core, preset, transform)
    options = ModelOptions(variables, simulate, batched, actions, state, domain)
    simulator, safety = posing.find_model(env, options, safe)
    samples = require_count("samples", defaults.samples if samples is None else samples)
    problem = posing.pose(core, simulator, safety, grid, transform, defaults)
    budget = Budget(problem.grid, len(simulator.actions), samples, max_memory, progress)
    provenance, functions = remember(safe=safe, simulate=simulate, state=state)
    provenance |= {"model": identify(core), "omitted": problem.omitted}
    if batched:
        provenance["batched"] = True
    if simulator.domain is not None:
        provenance["domain"] = str(simulator.domain)
    problem = _settle_outside(problem, out_of_bounds or defaults.out_of_bounds, provenance)

    if repeats is None and simulator.noise is None and noise != "systematic":
        repeats = default_repeats(problem, workers, client)
    job, made = _sampler(problem, defaults, samples, repeats, noise, noise_levels, seed)
    provenance |= made
    if certified:
        from shieldgym.intervals import certifier

        if refine:
            raise ShieldGymError("A certified shield has no leaks to repair. Leave out `refine`.")
        provenance |= certifier.check_certifiable(problem)
        job = certifier.Certifier(**vars(job))
    store = None if checkpoint is None else Checkpoint(checkpoint, _describe(job, provenance))
    with Workers(job, workers, problem.threaded, client) as pool:
        game = Game(*abstract(job, pool, budget, store, progress))
        if certified:
            certifier.certify(game, pool, progress)
    if refine:
        from shieldgym.assurance.refining import refine_game

        searched = None if refine is True else require_count("refine", refine)
        provenance |= refine_game(problem, game, searched, seed, workers, progress)
    frame = replace(problem.frame, provenance=provenance, functions=functions)
    shield = to_shield(problem, game.allowed, frame)
    _check_starts(shield, problem)
    return shield


def _settle_outside(problem: Problem, rule: str, provenance: dict[str, Any]) -> Problem:
    if require_choice("out_of_bounds", rule, OUT_OF_BOUNDS) == "auto":
        rule, reason = judge_outside(problem)
        provenance["out_of_bounds"] = f"auto chose {rule}: {reason}"
        print(f"Out of bounds: {provenance['out_of_bounds']}.", file=sys.stderr)
    return posing.with_rule(problem, rule)


def _sampler(
    problem: Problem,
    defaults: Preset,
    samples: int,
    repeats: int | None,
    noise: str | None,
    levels: int | None,
    seed: int,
) -> tuple[Sampler, dict[str, Any]]:
    """The sampling job, and what a shield's file should say about it."""
    declared = problem.simulator.noise
    if noise is None:
        random = declared is None or repeats is not None
        noise = "random" if random else "systematic" if levels else defaults.noise
    systematic = require_choice("noise", noise, ("random", "systematic")) == "systematic"
    if systematic and declared is None:
        raise ShieldGymError(
            "Systematic noise needs a CompiledModel, which declares its noise. "
            "Use noise='random', with repeats if the model is random."
        )
    if (levels is not None and not systematic) or (systematic and repeats not in (None, 1)):
        raise ShieldGymError(
            "`repeats` goes with noise='random', and `noise_levels` with noise='systematic'. "
            "Leave one of them out."
        )
    repeats = (
        1
        if systematic
        else require_count("repeats", defaults.repeats if repeats is None else repeats)
    )
    levels = None if levels is None else require_count("noise_levels", levels, 2)
    settings = {"samples": samples, "noise": noise, "repeats": repeats, "noise_levels": levels}
    made: dict[str, Any] = {"method": "sampled", "simulator": problem.simulator.way}
    made["settings"] = {**settings, "seed": seed}
    if systematic and problem.is_finite:
        made |= {"method": "exact", "assumptions": problem.assumptions()}
    return Sampler(problem, samples, systematic, repeats, seed, levels), made


def _describe(job: Sampler, provenance: dict[str, Any]) -> dict[str, Any]:
    """All that decides a job's transitions, for its checkpoint."""
    problem, frame = job.problem, job.problem.frame
    function = getattr(problem.safety.function, "__func__", problem.safety.function)
    return {
        "shieldgym_version": shieldgym.__version__,
        "grid": str(frame.grid),
        **provenance,
        "variables": frame.names,
        "actions": frame.actions.values,
        "out_of_bounds_rule": "error" if problem.must_stay_inside else frame.outside,
        "transform": frame.transform.text() if frame.transform else None,
        "safety_property": str(frame.safe or fingerprint(function, objects=False)),
        "model_code": problem.simulator.fingerprint(),
        "task_size": job.blocks_a_task,
    }


def _check_starts(shield: GridShield, problem: Problem) -> None:
    starts = problem.simulator.starts
    labels = np.array([shield.label(start) for start in starts.tolist()], np.intp)
    lost = ~shield.allows_any[labels]
    remedy = "Try a finer grid, wider bounds"
    remedy += " or out_of_bounds='safe'" if shield.frame.outside == "unsafe" else ""
    remedy += ", and check `safe`; `shieldgym explain` shows why a state is lost."
    if not shield.action_sets.any():
        message = f"The shield is empty: no cell allows any action. {remedy}"
    elif lost.any():
        message = (
            f"The shield misses start states: it allows nothing in {lost.sum()} of {len(lost)} "
            f"tried, such as ({problem.describe(starts[lost][0])}). {remedy}"
        )
    elif (labels == -2).any():
        message = (
            f"The start state ({problem.describe(starts[labels == -2][0])}) is outside the grid, "
            "where the shield checks nothing. Widen the bounds."
        )
    else:
        return
    warnings.warn(message, ShieldGymWarning, stacklevel=3)
