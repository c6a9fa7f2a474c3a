"""Ending single episodes of a vector environment early, as its own autoreset would."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import iterate

from shieldgym.arrays import Bools
from shieldgym.wrappers.vector_states import vector_layers

Infos = dict[str, Any]
Results = tuple[Any, Any, Any, Any, Infos]


def restarting(env: Any, actions: Any, cut: Bools) -> Results:
    """A step under next-step autoreset. For the episodes that we ``cut``, it is their reset."""
    if not cut.any():
        result: Results = env.step(actions)
        return result
    if not any(isinstance(w, gym.wrappers.vector.NormalizeObservation) for w in vector_layers(env)):
        return _step_and_restart(env, env.step, actions, cut)
    # That wrapper refuses to reset some episodes only, so it is done beneath it, within its step.
    core = env.unwrapped
    step = core.step
    core.step = lambda actions: _step_and_restart(core, step, actions, cut)
    try:
        beneath: Results = env.step(actions)
    finally:
        del core.step
    return beneath


def _step_and_restart(env: Any, step: Any, actions: Any, cut: Bools) -> Results:
    _, rewards, terminated, truncated, infos = step(actions)
    observations, infos = restart(env, cut, infos)
    return observations, np.where(cut, 0.0, rewards), terminated & ~cut, truncated & ~cut, infos


def restart(env: Any, which: Bools, infos: Infos) -> tuple[Any, Infos]:
    """Reset some episodes; their infos are then those of the reset."""
    observations, fresh = env.reset(options={"reset_mask": which.copy()})
    merged = {**fresh, **infos}
    for key in infos:
        if f"_{key}" in infos and not key.startswith("final_"):
            merged[f"_{key}"] = infos[f"_{key}"] & ~which | fresh.get(f"_{key}", False)
            if isinstance(fresh.get(key), np.ndarray):
                merged[key] = infos[key].copy()
                merged[key][which] = fresh[key][which]
    return observations, merged


def end_early(env: Any, observations: Any, infos: Infos, cut: Bools) -> Infos:
    """Under same-step autoreset: make some episodes' observations and infos their final ones."""
    last = infos.get("final_obs", np.full(len(cut), None, dtype=object))
    for i, observation in enumerate(iterate(env.observation_space, observations)):
        last[i] = copy.deepcopy(observation) if cut[i] else last[i]
    final = infos.get("final_info", {})
    for key, values in infos.items():
        if f"_{key}" in infos and not key.startswith("final_") and isinstance(values, np.ndarray):
            final = flagged(final, {key: values}, cut & infos[f"_{key}"])
    ended = infos.get("_final_obs", False) | cut
    flags = {"_final_obs": ended, "_final_info": ended.copy()}
    return {**infos, "final_obs": last, "final_info": final, **flags}


def flagged(infos: Infos, added: Infos, which: Bools) -> Infos:
    """``infos``, with some rows of the ``added`` arrays and the flags that say which."""
    merged = dict(infos)
    for key, values in added.items():
        earlier = infos.get(key)
        fits = isinstance(earlier, np.ndarray) and earlier.shape == values.shape
        merged[key] = np.array(earlier if fits else np.zeros_like(values), values.dtype)
        merged[key][which] = values[which]
        merged[f"_{key}"] = which | (infos.get(f"_{key}", False) if fits else False)
    return merged
