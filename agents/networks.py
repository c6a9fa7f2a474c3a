"""Builds a Stable-Baselines3 algorithm from a recipe, and reads scores from its network."""

import contextlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.dqn.policies import DQNPolicy

from shieldgym.agents.config import Config
from shieldgym.agents.dqn import MaskableDQN
from shieldgym.agents.recipes import on_interventions
from shieldgym.agents.repeat import RepeatedActions
from shieldgym.agents.scaling import ScaledInputs, ScaledRewards
from shieldgym.agents.vec_env import agent_spaces
from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import read_bytes

Learner = MaskableDQN | MaskablePPO | PPO | SAC

ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}
_OURS = {"steps", "envs", "checkpoints", "validation_runs", "futile", "reward_scale"}
_OURS |= {"layers", "activation", "ramps", "learning_rate", "final_learning_rate", "repeat"}


def make_learner(config: Config, venv: VecEnv, seed: int) -> Learner:
    """A new algorithm. The settings that we do not use ourselves go to its constructor."""
    recipe = config.recipe
    ours = _OURS | on_interventions().keys()
    if recipe.get("repeat", 1) > 1:
        venv = RepeatedActions(venv, recipe["repeat"])
    learner: Learner = _kind(config)(
        "MlpPolicy",
        ScaledRewards(venv, recipe["reward_scale"] / config.scales["reward"]),
        learning_rate=LinearSchedule(recipe["learning_rate"], recipe["final_learning_rate"], 1.0),
        policy_kwargs=_policy_arguments(config),
        seed=seed,
        device="cpu",
        **{key: value for key, value in recipe.items() if key not in ours},
    )
    return learner


def _kind(config: Config) -> Any:
    if config.box:
        return SAC if config.algo == "sac" else PPO
    return MaskableDQN if config.algo == "dqn" else MaskablePPO


def read_policy(config: Config, path: Path, space: spaces.Space[Any]) -> BasePolicy:
    """Rebuild a network from the configuration and the file's weights. Nothing is unpickled."""
    inputs, columns = agent_spaces(len(config.scales["low"]), len(config.actions))
    # Making an optimiser imports torch's compiler, which takes longer than most evaluations.
    arguments = _policy_arguments(config)
    arguments["optimizer_class"] = lambda *_, **__: None
    with reading(path), torch.random.fork_rng(devices=[]):
        kind = _kind(config).policy_aliases["MlpPolicy"]
        policy: BasePolicy = kind(
            inputs, space if config.box else columns, ConstantSchedule(0.0), **arguments
        )
        policy.load_state_dict(read_weights(path, "policy"))
    return policy


def read_weights(path: Path, name: str) -> Any:
    """One state dictionary of an SB3 file."""
    with zipfile.ZipFile(io.BytesIO(read_bytes(path))) as archive:
        return torch.load(io.BytesIO(archive.read(f"{name}.pth")), "cpu", weights_only=True)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any error from reading a damaged agent file into a `ShieldGymError`."""
    try:
        yield
    except ShieldGymError:
        raise
    except Exception as error:
        raise ShieldGymError(
            f"{path} is damaged, or does not match its config.json ({type(error).__name__}). "
            "Restore the folder, or train again."
        ) from error


class NetworkScores:
    """A network's score for each action: its Q-values or its logits."""

    def __init__(self, policy: Any) -> None:
        if isinstance(policy, DQNPolicy):
            parts = policy.q_net.features_extractor, policy.q_net.q_net
            self._network = torch.nn.Sequential(*parts)
        else:
            actor = policy.mlp_extractor.policy_net, policy.action_net
            self._network = torch.nn.Sequential(policy.pi_features_extractor, *actor)

    def __call__(self, inputs: Any, states: Any, step: int, rows: Any) -> Any:
        with one_thread(), torch.inference_mode():
            return self._network(torch.from_numpy(inputs.take(rows, axis=0)).float()).numpy()


class NetworkPoints:
    """The point of a `Box` that a network likes best, for each row of inputs."""

    def __init__(self, policy: Any) -> None:
        self._policy = policy

    def __call__(self, inputs: Any) -> Any:
        policy, space = self._policy, self._policy.action_space
        with one_thread(), torch.inference_mode():
            points = policy._predict(torch.from_numpy(inputs).float(), deterministic=True).numpy()
        points = np.nan_to_num(points).reshape(-1, *space.shape)
        points = policy.unscale_action(points) if policy.squash_output else points
        return points.astype(space.dtype).clip(space.low, space.high)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. Small networks are no slower, and a seed then repeats exactly."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _policy_arguments(config: Config) -> dict[str, Any]:
    recipe: Mapping[str, Any] = config.recipe
    ranges = {"low": config.scales["low"], "high": config.scales["high"]}
    return {
        "net_arch": list(recipe["layers"]),
        "activation_fn": ACTIVATIONS[recipe["activation"]],
        "features_extractor_class": ScaledInputs,
        "features_extractor_kwargs": {**ranges, "ramps": recipe["ramps"]},
        "optimizer_kwargs": {"fused": True} | ({"eps": 1e-5} if config.algo == "ppo" else {}),
    }
