"""The entry point of synthesis."""

from typing import Any

from shieldgym.adapters.environment import Environment, TransformOption
from shieldgym.adapters.hook import Hook
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.simulator_choice import ModelOptions, adapted_by_trial, with_state
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names
from shieldgym.errors import require_count
from shieldgym.grids.risk.risk_shield import risk_bound
from shieldgym.grids.sampling.options import SamplingOptions
from shieldgym.predictive.build import PredictiveOptions
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.resources import Resources
from shieldgym.shields.base import Shield
from shieldgym.synthesis.kind_choice import choose_kind, strongest_shield
from shieldgym.synthesis.model_choice import read_model
from shieldgym.synthesis.next_try import Call
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solver, optional_count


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
    transform: TransformOption = None,
    domain: str | None = None,
    refine: bool | int = False,
    certified: bool | str = "auto",
    lookahead: int | None = None,
    max_cells: int | None = None,
    risk: float | None = None,
    horizon: int | None = None,
    predictive: bool | str = "auto",
    backup: Any = None,
    policy: Any = None,
    check: bool = True,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    max_memory: str | float | None = None,
    progress: bool = True,
) -> Shield:
    """Compute the most permissive shield on a grid; or, where no grid holds, a predictive one.

    Where no grid is given and the environment has independent parts, each gets a grid of its own,
    and the result is a `ProductShield`. What is left out comes from the preset.

    It warns, with a `ShieldGymWarning`, if the shield is empty, misses start states, or fails
    when the real environment runs under it.

    Args:
        env: A Gymnasium environment. Its running episode is left as it was.
        grid: Grid text, such as ``"v[-13,13]:1300, p[0,11]:550, location"``. A variable that
            it omits takes its value in the start state. Bounds and counts that it leaves out are
            searched for; so is all of it with ``"auto"``, or if there is no preset either.
        variables: The names of the state's entries, for an environment that has none.
        safe: What must always hold: an expression, which may also read the step's ``reward``
            and ``terminated`` and speak of the past, or a function of the state.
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
        certified: ``"auto"`` proves the shield by interval arithmetic where it can, and samples
            otherwise. True insists on a proof, and False skips it.
        lookahead: Use recovery plans of up to this many steps, which gives the shield a memory.
            The search for a grid turns them on where one step is not enough, unless this is 1.
        max_cells: The most cells of any grid that a search tries.
        risk: In place of "never": the greatest chance of an unsafe episode, for any agent. If it
            cannot be met, a `RiskTooLowError` gives the least that can.
        horizon: The steps of an episode, for ``risk``. The default is the time limit.
        predictive: True insists on a `PredictiveShield`, and False on a grid. ``"auto"`` takes a
            predictive one only where no grid holds the starts, and no argument speaks of a grid.
        backup: A controller of your own, ``backup(observation)``, or a list of them. A predictive
            shield tries them first.
        policy: An agent, as `evaluate` takes it. A predictive shield's backups are fitted to the
            states that it visits.
        check: Whether to end by running a copy of the environment under the shield.
        seed: The same seed gives the same shield, however the work is spread.
        workers: Threads or processes. The default is every core.
        client: A Dask client, or a scheduler's address, to spread the simulations on.
        checkpoint: A folder that keeps finished work, from which a later call goes on.
        max_memory: Refuse a job that needs more, as in ``"8GiB"``. The default is what is free.
        progress: Whether to show what was found, progress and estimates on standard error.
    """
    call = Call(synthesize, locals())
    env = adapted_by_trial(env)
    seed = require_count("seed", seed, 0) % 2**63
    axes = (grid or "") if transform is None else None
    model = ModelOptions(variables, simulate, batched, actions, state, domain, safe, axes=axes)
    options = PredictiveOptions(backup, policy, seed, check, progress)
    of_grids = {
        **{"grid": grid, "preset": preset, "transform": transform, "domain": domain},
        **{"simulate": simulate, "samples": samples, "repeats": repeats, "noise": noise},
        **{"noise_levels": noise_levels, "out_of_bounds": out_of_bounds, "refine": refine or None},
        **{"certified": certified is True or None, "lookahead": lookahead, "max_cells": max_cells},
        **{"risk": risk, "horizon": horizon, "checkpoint": checkpoint},
    }

    def grid_job() -> tuple[ProblemStatement, Solver]:
        environment = read_model(
            env,
            model,
            needs_trace=certified is True or lookahead not in (None, 1) or risk is not None,
            wants_samples=noise == "random" or bool(refine),
            explains=certified == "auto" and lookahead in (None, 1),
        )
        return job(environment)

    def job(environment: Environment) -> tuple[ProblemStatement, Solver]:
        defaults, most = (
            environment.preset(preset, transform),
            optional_count("max_cells", max_cells),
        )
        resources = Resources(workers, client, checkpoint, max_memory, progress)
        sampling = SamplingOptions(samples, repeats, noise, noise_levels, seed, defaults)
        bound = risk_bound(risk, horizon, env)
        solver = Solver(sampling, resources, certified, lookahead, refine, bound)
        return ProblemStatement(environment, defaults, grid, transform, out_of_bounds, most), solver

    of_the_whole = (preset, transform, domain, risk, checkpoint, None if grid == "auto" else grid)
    may_prove = bool(certified) and noise != "random" and not refine
    may_split = may_prove and all(option is None for option in of_the_whole)
    with call.advising():
        kind = choose_kind(predictive, options, of_grids)
        model = with_state(env, model)
        part_job = job if may_split else None
        return strongest_shield(env, model, options, kind, grid_job, part_job, call)
