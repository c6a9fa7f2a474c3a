"""Agents that learn the cheapest policy under a shield. Importing this package loads torch."""

from shieldgym.agents.agent import Agent, load_agent
from shieldgym.agents.callback import ShieldCallback
from shieldgym.agents.dqn import MaskableDQN
from shieldgym.agents.training import Run, train
from shieldgym.agents.vec_env import ShieldVecEnv

__all__ = ["Agent", "MaskableDQN", "Run", "ShieldCallback", "ShieldVecEnv", "load_agent", "train"]
