"""Puts a learner back as its run folder has it, from arrays alone."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import SAC

from shieldgym.agents import folder as files
from shieldgym.agents.networks import Learner, read_weights, reading
from shieldgym.runtime.files import read_bytes, replacing

_COLUMNS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def store_replay(folder: Path, learner: Learner) -> None:
    """Steps are dear under a predictive shield, so SAC's replay buffer is kept, oldest first."""
    if isinstance(learner, SAC):
        buffer: Any = learner.replay_buffer
        rows = np.roll(np.arange(buffer.size()), -buffer.pos)
        columns: Any = {name: getattr(buffer, name)[rows] for name in _COLUMNS}
        with replacing(folder / files.REPLAY) as file:
            np.savez(file, **columns)


def restore(folder: Path, learner: Learner) -> bool:
    """Load the latest weights and optimisers. Returns whether the replay buffer came back too."""
    path = folder / files.LAST
    with reading(path):
        learner.policy.load_state_dict(read_weights(path, "policy"))
        if not isinstance(learner, SAC):
            learner.policy.optimizer.load_state_dict(read_weights(path, "policy.optimizer"))
            return False
        parts: Any = learner
        for name in ("actor", "critic"):
            getattr(parts, name).optimizer.load_state_dict(read_weights(path, f"{name}.optimizer"))
        parts.ent_coef_optimizer.load_state_dict(read_weights(path, "ent_coef_optimizer"))
        parts.log_ent_coef.data = read_weights(path, "pytorch_variables")["log_ent_coef"].data
    if not (path := folder / files.REPLAY).exists():
        return False
    with reading(path), np.load(io.BytesIO(read_bytes(path))) as stored:
        buffer, count = parts.replay_buffer, len(stored["dones"])
        for name in _COLUMNS:
            getattr(buffer, name)[:count] = stored[name]
        buffer.pos, buffer.full = count % buffer.buffer_size, count == buffer.buffer_size
        if count:  # The episodes that were under way are cut off there.
            going = buffer.dones[count - 1] == 0
            buffer.dones[count - 1, going] = buffer.timeouts[count - 1, going] = 1
    return True
