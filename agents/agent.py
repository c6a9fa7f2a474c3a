"""A trained agent, and how it is read from its run folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from shieldgym.adapters.identity import identify
from shieldgym.adapters.layers import Env
from shieldgym.agents import folder as files
from shieldgym.agents.config import Config
from shieldgym.agents.lattice import Table
from shieldgym.agents.networks import NetworkPoints, NetworkScores, read_policy
from shieldgym.agents.task import (
    Futility,
    bare,
    bounds_of,
    count_allowed,
    input_size,
    native_model,
    shows_memory,
)
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.rollouts.experiment import as_gymnasium
from shieldgym.rollouts.view import View
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.diff import diff
from shieldgym.shields.formats.load import as_shield
from shieldgym.spec.actions import Actions
from shieldgym.wrappers.choices import Choices
from shieldgym.wrappers.observations import (
    MASK,
    MEMORY,
    OBSERVATIONS,
    ObservationExtras,
    memory_size,
    network_inputs,
)

Scores = Callable[[Any, Floats, int, Ints], Any]
"""From flat inputs, states, the step's number and the wanted rows, to a score for each action."""


class Agent:
    """Takes the best-scoring allowed action. `load_agent` makes one; `evaluate` takes it."""

    observed: Shield | None = None
    """The shield whose memory it observes, if any."""

    def __init__(
        self,
        config: Config,
        scores: Scores,
        env: Env,
        choices: Choices,
        observed: Shield | None = None,
    ) -> None:
        self._scores, self._ignores_masks = scores, config.correct_only
        self._futility = Futility(native_model(env) if config.recipe["futile"] else None)
        self._choices, self._space, self.observed = choices, bare(env).observation_space, observed

    @property
    def ignores_masks(self) -> bool:
        """If so, `evaluate` need not compute any for it."""
        return self._ignores_masks

    def act(self, view: View) -> Any:
        """An action for each of a batch of runs, as `evaluate` asks for them."""
        seen = view.observations if view.bare is None else view.bare
        inputs = network_inputs(self._space, seen, view.memory if self.observed else None)
        return self._choose(inputs, view.states, view.masks, view.step)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """SB3's ``predict``, for one observation or a batch. It is always deterministic.

        An agent that observes a shield's memory needs ``memory_in_observation=True``.
        """
        masked = isinstance(observation, dict) and observation.keys() == {OBSERVATIONS, MASK}
        if masked and MASK not in getattr(self._space, "spaces", ()):
            action_masks = observation[MASK] if action_masks is None else action_masks
            observation = observation[OBSERVATIONS]
        extras = ObservationExtras(self._space, memory_size(self.observed))
        if extras and not _fits(extras.space, observation):
            raise ShieldGymError(
                "The agent also observes the shield's memory, which this observation lacks. Use "
                "ShieldWrapper(env, shield, memory_in_observation=True), or train with it False."
            )
        single = _is_single(extras.space, observation)
        if single:
            empty: Any = create_empty_array(extras.space)
            observation = concatenate(extras.space, [observation], empty)
        inputs = extras.inputs(observation)
        # Only a compiled model's agent reads states, and it observes them.
        states = inputs[:, : inputs.shape[1] - extras.memory].astype(np.float64)
        masks = np.ones((len(states), len(self._choices.actions)), bool)
        if action_masks is not None:
            masks = np.atleast_2d(np.asarray(action_masks, dtype=bool))
        actions = self._choose(inputs, states, masks, 0)
        return (actions[0] if single else actions), state

    def _choose(self, inputs: Any, states: Floats, masks: Bools, step: int) -> Any:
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
            scores = np.nan_to_num(self._scores(inputs, states, step, rows))
            columns[rows] = np.where(masks.take(rows, axis=0), scores, -np.inf).argmax(axis=1)
        return self._choices.agent_actions(columns)


class BoxAgent(Agent):
    """Gives any point of a `Box`, and holds it for the recipe's ``repeat`` steps."""

    gives_points = True

    def __init__(
        self, config: Config, policy: Any, env: Env, observed: Shield | None = None
    ) -> None:
        choices = Choices(Actions.open(), policy.action_space)
        self._points, self._repeat = NetworkPoints(policy), config.recipe.get("repeat", 1)
        super().__init__(config, lambda *_: None, env, choices, observed)
        self._ignores_masks = True

    def act(self, view: View) -> Any:
        if view.step % self._repeat == 0:
            view.notes["held"] = dict(zip(view.runs.tolist(), super().act(view), strict=True))
        return np.array([view.notes["held"][run] for run in view.runs.tolist()])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """To hold actions as in training, pass back ``state``, as to a recurrent SB3 agent."""
        actions = super().predict(observation)[0]
        if self._repeat == 1:
            return actions, state
        rows = np.reshape(actions, (-1, *(self._choices.space.shape or ())))
        ages = np.zeros(len(rows), np.int64)
        if state is not None:
            ages = np.where(False if episode_start is None else episode_start, 0, state[1] + 1)
            holds = ages % self._repeat > 0
            rows[holds] = state[0][holds]
        return rows.reshape(np.shape(actions)), (rows.copy(), ages)

    def _choose(self, inputs: Any, states: Floats, masks: Bools, step: int) -> Any:
        return self._points(inputs)


def agent_of(
    config: Config, policy: Any, env: Env, choices: Choices, observed: Shield | None
) -> Agent:
    """The agent that acts by an SB3 policy."""
    if config.box:
        return BoxAgent(config, policy, env, observed)
    return Agent(config, NetworkScores(policy), env, choices, observed)


def load_agent(folder: PathLike, env: Env) -> Agent:
    """The best agent of a run folder, ready to act in ``env``.

    It reads JSON and arrays only, and unpickles nothing.
    """
    path = Path(folder).expanduser()
    config = files.read_config(path)
    env = as_gymnasium(env, None)
    check_env(config, env, path)
    stored = path / (files.TABLE if config.algo == "dp" else files.BEST)
    if not stored.exists():
        raise ShieldGymError(f"{path} has no {stored.name} yet. Go on with `train --resume`.")
    own, observed = env.unwrapped.action_space, _observed(config, env, path)
    choices = Choices(config.actions, own, env.action_space != own and not config.box)
    if config.algo != "dp":
        return agent_of(config, read_policy(config, stored, own), env, choices, observed)
    table = Table.read(stored, len(config.scales["low"]), len(config.actions))
    return Agent(config, table, env, choices, observed)


def _observed(config: Config, env: Env, folder: Path) -> Shield | None:
    """The shield in the run folder, if the agent needs its memory and no wrapper shows it."""
    if not config.memory or shows_memory(bare(env)):
        return None
    shield = as_shield(folder / files.SHIELD)
    if memory_size(shield) != config.memory:
        raise ShieldGymError(
            f"{folder / files.SHIELD} is not the shield whose memory the agent observes. "
            "Restore the folder, or train again."
        )
    return shield


def check_env(config: Config, env: Env, folder: Path) -> None:
    """Refuse an environment that the run's agent cannot act in."""
    name, trained = identify(env.unwrapped)["name"], config.model["name"]
    remedy = "Use that environment, with the same arguments, or train an agent for this one."
    if name != trained:
        raise ShieldGymError(
            f"The agent in {folder} was trained on {config.env or trained}, not on {name}. {remedy}"
        )
    size, inputs = input_size(bare(env).observation_space), len(config.scales["low"])
    inputs -= 0 if shows_memory(bare(env)) else config.memory
    if size != inputs:
        raise ShieldGymError(
            f"The agent in {folder} was trained on observations of {inputs} numbers, not {size}. "
            f"{remedy}"
        )
    picked = config.actions.values if config.actions.space == "box" else None
    space = env.unwrapped.action_space
    if (
        bounds_of(space) != config.box
        if config.box
        else Actions.of(space, picked).values != config.actions.values
    ):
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
    picked = config.actions.space == "box" and not config.box
    if shield is not None and picked and shield.spec.actions.values != config.actions.values:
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
    elif shield is not None and shield.reads_environment and not _is_stored(folder, shield):
        notes.append(f"The shield grew in training. The agent needs {folder / files.SHIELD}.")
    return notes


def is_same_shield(config: Config, folder: Path, shield: Shield) -> bool:
    """Whether the shield is the run's, or is equivalent to it, as a grid and its tree are."""
    if shield.document()["sha256"] == config.shield:
        return True
    try:
        if shield.reads_environment:  # The folder has the last one that it grew into.
            return _is_stored(folder, shield)
        return diff(folder / files.SHIELD, shield, examples=0).equivalent
    except ShieldGymError:
        return False


def _is_stored(folder: Path, shield: Shield) -> bool:
    return as_shield(folder / files.SHIELD).document() == shield.document()


def _fits(space: Any, observation: Any) -> bool:
    """Whether an observation has the shape of one that includes the memory."""
    if space.shape is None:
        return isinstance(observation, dict) and MEMORY in observation
    return not isinstance(observation, dict | tuple) and np.shape(observation)[-1:] == space.shape


def _is_single(space: Any, observation: Any) -> bool:
    """Whether it is one observation and not a batch, judging by its first array."""
    if space.shape is not None:
        return np.ndim(observation) == len(space.shape)
    key = next(iter(space.spaces)) if isinstance(space.spaces, dict) else 0
    return _is_single(space[key], observation[key])
