"""Replay buffers that know the next state's mask, and sum returns over several steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from shieldgym.arrays import Bools
from shieldgym.errors import ShieldGymError


class MaskedSamples(NamedTuple):
    """The target of a row is ``returns + discounts * value(next_observations, next_masks)``."""

    observations: Any
    actions: torch.Tensor
    returns: torch.Tensor
    discounts: torch.Tensor
    next_observations: Any
    next_masks: torch.Tensor


class MaskedReplayBuffer(ReplayBuffer):
    """Call `remember_masks` after each ``add``. Saved agents name this class: never move it."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if kwargs.get("optimize_memory_usage"):
            raise ShieldGymError("MaskableDQN cannot use optimize_memory_usage. Leave it out.")
        super().__init__(*args, **kwargs)
        shape = self.buffer_size, self.n_envs
        self.next_masks = np.ones((*shape, int(vars(self.action_space)["n"])), bool)
        self.continues = np.zeros(shape, bool)
        """Whether the next row holds the next step of the same episode."""
        self.void = np.zeros(shape, bool)
        self._open = np.zeros(self.n_envs, bool)

    def remember_masks(self, next_masks: Bools) -> None:
        """Complete the newest row. An all-false mask is one that is not known."""
        row = self.pos - 1
        self.continues[row - 1], self.continues[row] = self._open, False
        self._open = self.dones[row] == 0
        terminated = (self.dones[row] != 0) & (self.timeouts[row] == 0)
        self.next_masks[row] = next_masks
        self.void[row] = void = ~terminated & ~next_masks.any(axis=1)
        if void.any():
            # A guessed mask might bootstrap from a forbidden action. So the step is rewritten to
            # lead back to its own state and action, with no reward, and teaches nothing.
            self.next_masks[row, void, self.actions[row, void, 0]] = True
            before, after = _parts(self.observations), _parts(self.next_observations)
            for key in before:
                after[key][row, void] = before[key][row, void]

    def cut(self) -> None:
        """End every episode here, after a reset, so that no return runs on into the next row."""
        self._open = np.zeros(self.n_envs, bool)

    def sample_masked(
        self, batch_size: int, n_steps: int, gamma: float, env: VecNormalize | None = None
    ) -> MaskedSamples:
        """Draw steps, each with the rewards of up to ``n_steps`` of its episode."""
        first = last = np.random.randint(self.size() * self.n_envs, size=batch_size)
        returns, discounts = np.zeros(batch_size, np.float32), np.ones(batch_size, np.float32)
        going = np.ones(batch_size, bool)
        for step in range(n_steps):
            if step:
                going &= self.continues.take(last)
                last = (last + going * self.n_envs) % self.continues.size
            counts = going & ~self.void.take(last)
            returns += counts * discounts * self._normalize_reward(self.rewards.take(last), env)
            discounts[counts] *= gamma
        discounts *= 1 - self.dones.take(last) * (1 - self.timeouts.take(last))
        return MaskedSamples(
            self._observed(self.observations, first, env),
            self._tensor(_rows(self.actions, first)).long(),
            self._tensor(returns),
            self._tensor(discounts),
            self._observed(self.next_observations, last, env),
            self._tensor(_rows(self.next_masks, last)),
        )

    def _observed(self, store: Any, indices: Any, env: VecNormalize | None) -> Any:
        if not isinstance(store, dict):
            return self._tensor(self._normalize_obs(_rows(store, indices), env))
        parts: Any = self._normalize_obs({k: _rows(v, indices) for k, v in store.items()}, env)
        return {key: self._tensor(part) for key, part in parts.items()}

    def _tensor(self, array: Any) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device)


class MaskedDictReplayBuffer(MaskedReplayBuffer, DictReplayBuffer):
    """A `MaskedReplayBuffer` for ``Dict`` observations."""


class MaskedHerReplayBuffer(MaskedReplayBuffer, HerReplayBuffer):
    """A masked buffer for hindsight replay, which changes goals and rewards but not masks."""

    def remember_masks(self, next_masks: Bools) -> None:
        """Complete the newest row. If its next mask is unknown, only its goals are used later."""
        row = self.pos - 1
        terminated = (self.dones[row] != 0) & (self.timeouts[row] == 0)
        self.next_masks[row], self.void[row] = next_masks, ~terminated & ~next_masks.any(axis=1)

    def sample_masked(
        self, batch_size: int, n_steps: int, gamma: float, env: VecNormalize | None = None
    ) -> MaskedSamples:
        """Draw steps of finished episodes, most of them with another goal."""
        usable = np.flatnonzero((self.ep_length > 0) & ~self.void)
        if not len(usable):
            raise ShieldGymError(
                "HerReplayBuffer has no finished episode to learn from yet. "
                "Make learning_starts larger than the steps of an episode."
            )
        drawn = np.random.choice(usable, batch_size)
        virtual, real = np.split(drawn, [int(self.her_ratio * batch_size)])
        parts = [self._get_real_samples(*np.divmod(real, self.n_envs), env)]
        if len(virtual):
            parts.insert(0, self._get_virtual_samples(*np.divmod(virtual, self.n_envs), env))
        seen, actions, following, ends, rewards = (
            _joined([part[field] for part in parts]) for field in range(5)
        )
        masks = self._tensor(_rows(self.next_masks, drawn))
        discounts = gamma * (1 - ends.squeeze(1))
        return MaskedSamples(seen, actions.long(), rewards.squeeze(1), discounts, following, masks)


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], dict):
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    return torch.cat(parts)


def _parts(store: Any) -> dict[str, Any]:
    return store if isinstance(store, dict) else {"": store}


def _rows(store: Any, indices: Any) -> Any:
    return store.reshape(-1, *store.shape[2:]).take(indices, axis=0)
