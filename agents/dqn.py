"""DQN that never takes, nor bootstraps from, a masked action."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.utils import is_masking_supported
from stable_baselines3 import DQN, HerReplayBuffer
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import GymEnv

from shieldgym.agents.replay import (
    MaskedDictReplayBuffer,
    MaskedHerReplayBuffer,
    MaskedReplayBuffer,
    MaskedSamples,
)
from shieldgym.arrays import Bools, Ints
from shieldgym.errors import ShieldGymError, require_count


class MaskableDQN(DQN):
    """Stable-Baselines3's DQN, with masks in warm-up, exploration, the greedy choice and target.

    It takes all of ``DQN``'s arguments, ``n_steps`` and ``HerReplayBuffer`` included. The
    environment needs an ``action_masks`` method, as `ShieldWrapper` and `ShieldVecEnv` have. The
    mask of a truncated episode's last state comes from ``info["action_mask"]``; without it, that
    step teaches nothing.

    Args:
        double_q: Let the online network choose the target's action (Double DQN).
    """

    def __init__(
        self, policy: Any, env: GymEnv | str, *args: Any, double_q: bool = True, **kwargs: Any
    ) -> None:
        self.double_q = double_q
        self._masks: Bools | None = None
        self._stepping = False
        super().__init__(policy, env, *args, **kwargs)

    def predict(
        self,
        observation: Any,
        state: tuple[Any, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, tuple[Any, ...] | None]:
        """The best allowed action, or with the exploration rate any allowed one, row by row."""
        self.policy.set_training_mode(False)
        tensor, batched = self.policy.obs_to_tensor(observation)
        with torch.no_grad():
            values = self.q_net(tensor).cpu().numpy()
        given = np.ones(values.shape, bool) if action_masks is None else action_masks
        masks = self._checked(given, len(values))
        actions = self._choose(values, masks, 0.0 if deterministic else self.exploration_rate)
        actions = actions + self._first_action
        return (actions if batched else actions.squeeze(axis=0)), state

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert isinstance(self.replay_buffer, MaskedReplayBuffer)
        self.policy.set_training_mode(True)
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        total = 0.0
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample_masked(
                batch_size, self.n_steps, self.gamma, self._vec_normalize_env
            )
            values = self.q_net(batch.observations).gather(1, batch.actions).squeeze(1)
            loss = torch.nn.functional.smooth_l1_loss(values, self._targets(batch))
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(parameters, self.max_grad_norm, foreach=True)
            optimizer.step()
            total += loss.item()
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", total / gradient_steps)

    @torch.no_grad()
    def _targets(self, batch: MaskedSamples) -> torch.Tensor:
        values = self.q_net_target(batch.next_observations)
        ranks = self.q_net(batch.next_observations) if self.double_q else values
        # Only the choice sees -inf. In the value it would give NaN where the discount is 0.
        best = ranks.masked_fill(~batch.next_masks, -torch.inf).argmax(dim=1, keepdim=True)
        targets: torch.Tensor = batch.returns + batch.discounts * values.gather(1, best).squeeze(1)
        return targets

    def _setup_model(self) -> None:
        require_count("n_steps", self.n_steps)
        keyed = isinstance(self.observation_space, spaces.Dict)
        if self.replay_buffer_class is HerReplayBuffer:
            goals = {"achieved_goal", "desired_goal"}
            if not keyed or not goals <= set(vars(self.observation_space)["spaces"]):
                raise ShieldGymError(
                    "HerReplayBuffer needs Dict observations with achieved_goal and desired_goal. "
                    "Use ShieldWrapper around a goal environment, with no mask_in_observation."
                )
            if self.n_steps > 1:
                raise ShieldGymError("HerReplayBuffer relabels single steps. Leave out n_steps.")
            self.replay_buffer_class = MaskedHerReplayBuffer
        if self.replay_buffer_class is None:
            self.replay_buffer_class = MaskedDictReplayBuffer if keyed else MaskedReplayBuffer
        if not issubclass(self.replay_buffer_class, MaskedReplayBuffer):
            raise ShieldGymError(
                f"{self.replay_buffer_class.__name__} keeps no masks. Use HerReplayBuffer, or "
                "leave out replay_buffer_class; n_steps works without it."
            )
        # SB3 would warn that a custom buffer ignores n_steps, but ours gets it with each sample.
        n_steps, self.n_steps = self.n_steps, 1
        try:
            super()._setup_model()
        finally:
            self.n_steps = n_steps

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None or not is_masking_supported(self.env):
            raise ShieldGymError(
                "MaskableDQN learns in an environment that has action_masks(). "
                "Wrap it in ShieldWrapper or sb3-contrib's ActionMasker."
            )
        assert isinstance(self.replay_buffer, MaskedReplayBuffer)
        if self._stepping:
            # A callback stopped us between a step and its storing, so the observation is stale.
            self._last_obs, self._stepping = None, False
        if reset_num_timesteps or self._last_obs is None:
            self.replay_buffer.cut()
        self._masks = None
        return super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[Any, Any]:
        masks = self._current_masks() if self._masks is None else self._masks
        self._stepping = True
        if self.num_timesteps < learning_starts:
            columns = self._choose(np.zeros(masks.shape), masks, 1.0)
        else:
            assert self._last_obs is not None
            with torch.no_grad():
                values = self.q_net(self.policy.obs_to_tensor(self._last_obs)[0]).cpu().numpy()
            columns = self._choose(values, masks, self.exploration_rate)
        return columns + self._first_action, columns

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: Any,
        new_obs: Any,
        reward: Any,
        dones: Any,
        infos: list[dict[str, Any]],
    ) -> None:
        assert isinstance(replay_buffer, MaskedReplayBuffer)
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        self._masks, self._stepping = self._current_masks(), False
        next_masks = self._masks.copy()
        # Where an episode ended, action_masks() already describes the next one's first state.
        for index in np.flatnonzero(dones):
            next_masks[index] = infos[index].get("action_mask", False)
        replay_buffer.remember_masks(next_masks)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_masks", "_stepping"]

    @property
    def _first_action(self) -> int:
        assert isinstance(self.action_space, spaces.Discrete)
        return int(self.action_space.start)

    def _current_masks(self) -> Bools:
        assert self.env is not None
        return self._checked(self.env.env_method("action_masks"), self.n_envs)

    def _checked(self, given: Any, rows: int) -> Bools:
        assert isinstance(self.action_space, spaces.Discrete)
        masks, width = np.asarray(given, dtype=bool), int(self.action_space.n)
        if masks.size != rows * width:
            raise ShieldGymError(
                f"The action masks have shape {masks.shape}. Give {width} entries for each of "
                f"{rows} observations."
            )
        masks = masks.reshape(rows, width)
        if not masks.any(axis=1).all():
            raise ShieldGymError(
                "An action mask allows nothing, so MaskableDQN cannot choose. Allow at least one "
                "action in every state, as ShieldWrapper does."
            )
        return masks

    @staticmethod
    def _choose(values: Any, masks: Bools, exploration: float) -> Ints:
        if exploration > 0:
            exploring = np.random.random((len(masks), 1)) < exploration
            values = np.where(exploring, np.random.random(masks.shape), values)
        # Even if the network has diverged to NaN or -inf, a masked action must not win.
        columns: Ints = np.where(masks, np.nan_to_num(values), -np.inf).argmax(axis=1)
        return columns
