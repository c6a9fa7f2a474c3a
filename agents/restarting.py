"""Evaluation's batches of episodes, made endless: one that ends starts again."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from shieldgym.arrays import Bools
from shieldgym.evaluation.episodes import NativeEpisodes, PlainEpisodes, is_native
from shieldgym.evaluation.trial import Trial
from shieldgym.models import seeding
from shieldgym.models.copying import private_copy


class NativeBatch(NativeEpisodes):
    def restart(self, which: Bools) -> None:
        self.states = self.states.copy()
        self.states[which] = self._model.starts(self._rng, int(which.sum()))
        self._times[which] = 0.0

    def infos(self) -> Sequence[dict[str, Any]]:
        return ()

    def close(self) -> None:
        pass


class PlainBatch(PlainEpisodes):
    def restart(self, which: Bools) -> None:
        for index in np.flatnonzero(which):
            self._observations[index], self._infos[index] = self.envs[index].reset()
        self.states = self._true_states()

    def infos(self) -> Sequence[dict[str, Any]]:
        return self._infos

    def close(self) -> None:
        for env in self.envs:
            env.close()


def start_batch(trial: Trial, count: int, key: Sequence[int]) -> NativeBatch | PlainBatch:
    """``count`` episodes whose own random generators depend on ``key`` alone."""
    if is_native(trial.env):
        return NativeBatch(trial.env.unwrapped, count, key)
    envs = [private_copy(trial.env) for _ in range(count)]
    seeds = np.random.default_rng(key).integers(2**62, size=count).tolist()
    # Copies start with equal generators, and `reset` seeds only Gymnasium's own.
    for env, seed in zip(envs, seeds, strict=True):
        found = seeding.find_generators(env)
        seeding.reseed([own for own in found if not isinstance(own, ModuleType)], [seed])
    return PlainBatch(envs, seeds, trial.choices, trial.state)
