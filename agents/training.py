"""`train`: from an environment and a shield to a run folder."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.adapters.env_names import short_name
from shieldgym.adapters.identity import identify
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names
from shieldgym.agents import folder as files
from shieldgym.agents.agent import check_env, is_same_shield
from shieldgym.agents.config import Config
from shieldgym.agents.dp import lattice_for
from shieldgym.agents.learning import Learning, plan
from shieldgym.agents.networks import one_thread
from shieldgym.agents.recipes import ALGORITHMS, read_overrides, recipe_for
from shieldgym.agents.scaling import measure_scales
from shieldgym.agents.task import (
    bounds_of,
    has_no_list,
    has_shield,
    judges_safety,
    prepare,
    shows_memory,
)
from shieldgym.agents.vec_env import ShieldVecEnv
from shieldgym.errors import ShieldGymError, quoted, require_choice, require_count
from shieldgym.predictive.shield import PredictiveShield, grown
from shieldgym.rollouts.experiment import Experiment, as_gymnasium
from shieldgym.rollouts.plain_episodes import shield_layer
from shieldgym.runtime.files import PathLike, check_writable
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.spec.actions import Actions
from shieldgym.wrappers.observations import memory_size

_STORED = ("safe", "variables", "actions", "state", "max_steps", "allow_mismatch")
"""The options that a resumed run takes from its configuration."""


@dataclass(frozen=True)
class Run:
    """The result of `train`. Its fields are also the keys of ``train --json``."""

    folder: Path
    algo: str
    seed: int
    finished: bool
    steps: int
    best_step: int
    validation_cost: float
    """The cost of the best checkpoint. Being the best of many, it is biased low."""
    episodes: int
    unsafe_episodes: int | None
    """The unsafe episodes during training, or None if there is no safety rule."""
    replaced_actions: int
    seconds: float
    cpu_seconds: float


class Interrupted(KeyboardInterrupt):
    """Raised for Ctrl-C, once the best agent so far has been stored."""

    def __init__(self, run: Run) -> None:
        super().__init__(f"The best agent so far is in {run.folder}.")
        self.run = run


def train(
    env: Env,
    shield: Shield | PathLike | None = None,
    *,
    algo: str | None = None,
    seed: int | None = None,
    steps: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    recipe: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    correct_only: bool = False,
    memory_in_observation: bool | None = None,
    safe: SafeOption = None,
    variables: Names = None,
    actions: Any = None,
    state: StateSource = None,
    max_steps: int | None = None,
    allow_mismatch: bool = False,
    progress: bool = True,
) -> Run:
    """Learn the cheapest policy under a shield, and keep the best checkpoint in a run folder.

    Args:
        env: One Gymnasium environment. It is copied, not stepped.
        shield: A shield or its path. With None, nothing keeps the agent safe.
        algo: ``"dqn"``, ``"ppo"``, ``"sac"``, or ``"dp"`` for dynamic programming. The default is
            sac for a `Box` with no list of actions, and otherwise dqn.
        seed: The same seed, 0 by default, gives the same agent on the same machine.
        steps: Environment steps in all, in place of the recipe's.
        out: A new or empty folder. The default is a fresh one under ``runs/``.
        resume: Go on with the run in ``out``, or with this environment's latest under ``runs/``.
            What is left out is taken from that run; a larger ``steps`` extends it.
        recipe: A TOML file of settings, laid out like the package's recipes.toml.
        settings: Single settings, which win over the recipe: ``{"gamma": 0.995}``.
        correct_only: Show the agent no masks, so that the shield only corrects its actions.
        memory_in_observation: Let the agent see the shield's memory, if it has one. It does by
            default, since the best action depends on it.
        safe, variables, actions, state, max_steps, allow_mismatch: As for `evaluate`.
        progress: Whether to show progress on standard error.
    """
    given = locals() | {"allow_mismatch": allow_mismatch or None}
    options = {name: given[name] for name in _STORED if given[name] is not None}
    env = as_gymnasium(env, None if shield is None else as_shield(shield))
    label, earlier = _label(env), None
    if algo is not None:
        require_choice("algorithm", algo, ALGORITHMS)
    if resume:
        folder = files.newest(label, algo) if out is None else Path(out).expanduser()
        earlier = files.read_config(folder)
        check_env(earlier, env, folder)
        if shield is None and earlier.shield is not None and not has_shield(env):
            shield = folder / files.SHIELD
        options = {k: v for k, v in earlier.options.items() if k in _STORED} | options
        algo, seed = algo or earlier.algo, earlier.seed if seed is None else seed
        correct_only = correct_only or earlier.correct_only
        if memory_in_observation is None:
            memory_in_observation = earlier.memory > 0
    shield = None if shield is None else as_shield(shield)
    unlisted = has_no_list(env, shield, options.get("actions"))
    algo = algo or ("sac" if unlisted else "dqn")
    overrides = {} if recipe is None else read_overrides(recipe, short_name(env), algo)
    overrides |= dict(settings or {}) | ({} if steps is None else {"steps": steps})
    if earlier is not None and earlier.algo == algo:
        overrides = earlier.recipe | overrides
    continuous = algo == "sac" or (algo == "ppo" and unlisted and not _has_ranges(env, shield))
    experiment = prepare(env, shield, continuous, **options)
    _check_algorithm(algo, experiment, continuous)
    hidden = memory_in_observation is not None and not memory_in_observation
    memory = 0 if hidden or shows_memory(experiment.env) else memory_size(experiment.shield)
    asked = algo, seed or 0, overrides, correct_only, continuous
    config = _configure(env, experiment, *asked, memory, options)
    if earlier is None:
        folder = files.create(out, f"{label}-{algo}")
        if experiment.shield is not None:
            experiment.shield.save(folder / files.SHIELD)
    else:
        check_writable(folder / files.CONFIG)
        config = _continued(earlier, config, experiment, folder)
        if isinstance(experiment.shield, PredictiveShield) and not experiment.direct:
            experiment = experiment.under(
                grown(experiment.shield, as_shield(folder / files.SHIELD))
            )
    record = files.read_record(folder)
    if record.finished and record.steps >= config.recipe.get("steps", 0):
        return _summary(folder, config, record, experiment)
    files.write_config(folder, config)
    try:
        if algo == "dp":
            plan(folder, config, record, experiment, progress)
        else:
            with one_thread():
                venv = _vec_env(env, experiment, config, **options)
                Learning(folder, config, record, experiment, venv).run(progress)
    except KeyboardInterrupt:
        if not record.checkpoints:
            raise
        raise Interrupted(_summary(folder, config, record, experiment)) from None
    return _summary(folder, config, record, experiment)


def _has_ranges(env: Env, shield: Shield | None) -> bool:
    """Whether a shield's masks speak of ranges of the `Box`, among which PPO then picks."""
    shield = shield or getattr(shield_layer(env), "shield", None)
    return shield is not None and shield.spec.actions.ranges is not None


def _check_algorithm(algo: str, experiment: Experiment, continuous: bool) -> None:
    space, shield = experiment.env.unwrapped.action_space, experiment.shield
    if algo == "dp" and shield is not None and shield.reads_environment:
        raise ShieldGymError("dp needs a grid, and this is a PredictiveShield. Use another algo.")
    if experiment.choices.actions.is_open and not continuous:
        raise ShieldGymError(
            f"{algo} picks from a list of actions, and this PredictiveShield takes any point of "
            f"{space}. Use sac or ppo, or synthesise with actions=."
        )
    if continuous and not np.isfinite(bounds_of(space) or ()).all():
        raise ShieldGymError(
            f"{algo} needs bounds on the actions, and {space} lacks some. Give the Box bounds."
        )


def _configure(
    env: Env,
    experiment: Experiment,
    algo: str,
    seed: int,
    overrides: Mapping[str, Any],
    correct_only: bool,
    continuous: bool,
    memory: int,
    options: dict[str, Any],
) -> Config:
    """Check every argument and build the configuration, before any folder is made."""
    if require_count("seed", seed, 0) >= 2**32:
        raise ShieldGymError(f"The seed must be below 2**32, not {quoted(seed)}.")
    if correct_only and (experiment.shield is None or algo == "dp"):
        raise ShieldGymError(
            "correct_only (--correct-only) needs a shield, and a learner. Leave it out."
        )
    if algo == "dp" and "steps" in overrides:
        raise ShieldGymError("Dynamic programming takes no steps. Leave out `steps` (--steps).")
    recipe = recipe_for(short_name(env), algo, overrides)
    if algo == "dp":
        lattice_for(experiment, recipe)
    stored: dict[str, Any] = {k: v for k, v in options.items() if isinstance(v, str | int)}
    if "actions" in options:
        stored["actions"] = [list(value) for value in experiment.choices.actions.values]
    if code := sorted(options.keys() - stored.keys()):
        stored["python_arguments"] = code  # They cannot be stored, so a resume must repeat them.
    if penalty := getattr(env.unwrapped, "unsafe_penalty", 0.0):
        stored["unsafe_penalty"] = float(penalty)
    config = Config(
        algo=algo,
        seed=int(seed),
        env=env.spec.id if env.spec else None,
        model=identify(env.unwrapped),
        actions=Actions.open() if continuous else replace(experiment.choices.actions, ranges=None),
        shield=None if experiment.shield is None else experiment.shield.document()["sha256"],
        correct_only=correct_only,
        options=stored,
        recipe=recipe,
        scales={},
        memory=memory,
        box=bounds_of(env.unwrapped.action_space) if continuous else None,
    )
    dear_masks = experiment.shield is not None and experiment.shield.reads_environment
    probing = replace(config, recipe=recipe | {"envs": 8}, correct_only=dear_masks)
    return replace(
        config, scales=measure_scales(env, _vec_env(env, experiment, probing, **options))
    )


def _continued(earlier: Config, asked: Config, experiment: Experiment, folder: Path) -> Config:
    """The earlier configuration with the steps now asked for. Any other change is refused."""
    before, now = (
        {"algo": c.algo, "seed": c.seed, "correct_only": c.correct_only}
        | {"memory_in_observation": c.memory > 0}
        | {"unsafe_penalty": 0.0, "python_arguments": []}
        | {**c.model["parameters"], **c.options, **c.recipe}
        for c in (earlier, asked)
    )
    remedy = "Resume it as it was, or start a new run."
    for name, value in now.items():
        # A setting that the earlier recipe lacks was added by a later release.
        known = name in before or name in asked.options
        if known and name not in ("steps", "allow_mismatch") and before.get(name) != value:
            raise ShieldGymError(
                f"{folder} was trained with {name}={quoted(before.get(name))}, not "
                f"{quoted(value)}. {remedy}"
            )
    if experiment.shield is not None and not is_same_shield(earlier, folder, experiment.shield):
        which = "without a" if earlier.shield is None else "under another"
        raise ShieldGymError(f"{folder} was trained {which} shield. {remedy}")
    return replace(earlier, recipe=asked.recipe)


def _vec_env(env: Env, experiment: Experiment, config: Config, **options: Any) -> ShieldVecEnv:
    options |= {"correct_only": config.correct_only, "memory_in_observation": config.memory > 0}
    recipe, options["continuous"] = config.recipe, config.box is not None
    return ShieldVecEnv(env, experiment.shield, recipe["envs"], futile=recipe["futile"], **options)


def _label(env: Env) -> str:
    name = short_name(env) or (env.spec.id if env.spec else type(env.unwrapped).__name__)
    return re.sub(r"[^\w.-]", "_", name)


def _summary(folder: Path, config: Config, record: files.Record, experiment: Experiment) -> Run:
    best = record.checkpoints[record.best]
    return Run(
        folder=folder,
        algo=config.algo,
        seed=config.seed,
        finished=record.finished,
        steps=record.steps,
        best_step=best.step,
        validation_cost=best.cost,
        episodes=record.episodes,
        unsafe_episodes=record.unsafe_episodes if judges_safety(experiment) else None,
        replaced_actions=record.replaced_actions,
        seconds=record.seconds,
        cpu_seconds=record.cpu_seconds,
    )
