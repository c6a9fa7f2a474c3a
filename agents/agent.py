"""A trained agent, and how it is read from its run folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from shieldgym.agents import folder as files
from shieldgym.agents.config import Config
from shieldgym.agents.lattice import Table
from shieldgym.agents.networks import NetworkScores, read_policy
from shieldgym.agents.task import Futility, count_allowed, flatten, input_size, native_model
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.compaction.difference import diff
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.evaluation.policies import View
from shieldgym.reading.identity import identify
from shieldgym.reading.layers import Env, require_env
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.space.actions import Actions
from shieldgym.wrappers.choices import Choices

Scores = Callable[[Any, Floats, int, Ints], Any]
"""From observations, states, the step's number and the wanted rows, to a score for each action."""


class Agent:
    """Takes the best-scoring allowed action. `load_agent` makes one; `evaluate` takes it."""

    def __init__(self, config: Config, scores: Scores, env: Env, choices: Choices) -> None:
        self._scores, self._ignores_masks = scores, config.correct_only
        self._futility = Futility(native_model(env) if config.recipe["futile"] else None)
        self._choices, self._space = choices, env.observation_space

    def act(self, view: View) -> Any:
        """An action for each of a batch of runs, as `evaluate` asks for them."""
        return self._choose(view.observations, view.states, view.masks, view.step)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """SB3's ``predict``, for one observation or a batch. It is always deterministic."""
        single = _is_single(self._space, observation)
        if single:
            empty: Any = create_empty_array(self._space)
            observation = concatenate(self._space, [observation], empty)
        # Only a compiled model's agent reads states, and it observes them.
        states = flatten(self._space, observation).astype(np.float64)
        masks = np.ones((len(states), len(self._choices.actions)), bool)
        if action_masks is not None:
            masks = np.atleast_2d(np.asarray(action_masks, dtype=bool))
        actions = self._choose(observation, states, masks, 0)
        return (actions[0] if single else actions), state

    def _choose(self, observations: Any, states: Floats, masks: Bools, step: int) -> Any:
        if masks.shape != (len(states), len(self._choices.actions)):
            raise ShieldGymError(
                f"The agent needs a mask of {len(self._choices.actions)} actions for each of "
                f"{len(states)} observations, not shape {masks.shape}. Give it the actions "
                f"that it was trained with: {quoted(list(self._choices.actions.names))}."
            )
        masks = self._futility.narrow(np.ones_like(masks) if self._ignores_masks else masks, states)
        counts = count_allowed(masks)
        if not counts.all():
            raise ShieldGymError("A mask allows nothing. Use ShieldWrapper's action_masks().")
        columns = masks.argmax(axis=1)
        # Under a shield most steps leave no choice, and need no network.
        if len(rows := np.flatnonzero(counts > 1)):
            scores = np.nan_to_num(self._scores(observations, states, step, rows))
            columns[rows] = np.where(masks.take(rows, axis=0), scores, -np.inf).argmax(axis=1)
        return self._choices.agent_actions(columns)


def load_agent(folder: PathLike, env: Env) -> Agent:
    """The best agent of a run folder, ready to act in ``env``.

    It reads JSON and arrays only, and unpickles nothing.
    """
    path = Path(folder).expanduser()
    config = files.read_config(path)
    check_env(config, require_env(env), path)
    stored = path / (files.TABLE if config.algo == "dp" else files.BEST)
    if not stored.exists():
        raise ShieldGymError(f"{path} has no {stored.name} yet. Go on with `train --resume`.")
    scores: Scores
    if config.algo == "dp":
        scores = Table.read(stored, len(config.scales["low"]), len(config.actions))
    else:
        scores = NetworkScores(read_policy(config, stored), env.observation_space)
    own = env.unwrapped.action_space
    return Agent(config, scores, env, Choices(config.actions, own, env.action_space != own))


def check_env(config: Config, env: Env, folder: Path) -> None:
    """Refuse an environment that the run's agent cannot act in."""
    name, trained = identify(env.unwrapped)["name"], config.model["name"]
    remedy = "Use that environment, with the same arguments, or train an agent for this one."
    if name != trained:
        raise ShieldGymError(
            f"The agent in {folder} was trained on {config.env or trained}, not on {name}. {remedy}"
        )
    size, inputs = input_size(env.observation_space), len(config.scales["low"])
    if size != inputs:
        raise ShieldGymError(
            f"The agent in {folder} was trained on observations of {inputs} numbers, not {size}. "
            f"{remedy}"
        )
    picked = config.actions.values if config.actions.space == "box" else None
    if Actions.of(env.unwrapped.action_space, picked).values != config.actions.values:
        raise ShieldGymError(
            f"The agent in {folder} was trained on other actions than "
            f"{env.unwrapped.action_space}. {remedy}"
        )


def differences(folder: Path, env: Env, shield: Shield | None) -> list[str]:
    """What a user should know when the run's agent acts in ``env`` under ``shield``."""
    config, notes = files.read_config(folder), []
    trained = config.model["parameters"]
    for key, value in identify(env.unwrapped)["parameters"].items():
        if trained.get(key, value) != value:
            notes.append(f"The agent was trained with {key}={trained[key]}, not {value}.")
    picked = config.actions.space == "box"
    if shield is not None and picked and shield.frame.actions.values != config.actions.values:
        raise ShieldGymError(
            f"The agent in {folder} picks among other actions than this shield's. "
            "Train an agent under this shield."
        )
    if shield is None and config.shield is not None:
        notes.append(f"The agent was trained under {folder / files.SHIELD}, and now has no shield.")
    elif shield is not None and config.shield is None:
        notes.append("The agent was trained without a shield, and now acts under one.")
    elif shield is not None and not is_same_shield(config, folder, shield):
        notes.append(f"The agent was trained under another shield: {folder / files.SHIELD}.")
    return notes


def is_same_shield(config: Config, folder: Path, shield: Shield) -> bool:
    """Whether it is the run's shield, or allows the same, as a grid and its tree do."""
    if shield.document()["sha256"] == config.shield:
        return True
    try:
        return diff(folder / files.SHIELD, shield, examples=0).equivalent
    except ShieldGymError:
        return False


def _is_single(space: Any, observation: Any) -> bool:
    """Whether it lacks the batch's axis, judged by the first array in it."""
    if space.shape is not None:
        return np.ndim(observation) == len(space.shape)
    key = next(iter(space.spaces)) if isinstance(space.spaces, dict) else 0
    return _is_single(space[key], observation[key])
