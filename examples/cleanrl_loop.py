"""A single-file policy gradient in the style of CleanRL, with masks and without SB3."""

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import shieldgym

ENV_ID, N_ENVS, N_STEPS, UPDATES, GAMMA = "shieldgym/WaterTank-v0", 64, 40, 80, 0.98

torch.manual_seed(0)
shield = shieldgym.synthesize(gym.make(ENV_ID))
envs = gym.make_vec(ENV_ID, N_ENVS, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
envs = shieldgym.ShieldVectorWrapper(envs, shield, on_forbidden="raise")
network = nn.Sequential(nn.Linear(9, 64), nn.Tanh(), nn.Linear(64, 2))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)


def distribution(observations, masks):
    level, phase = torch.as_tensor(observations).T
    logits = network(torch.column_stack([level / 10 - 1, nn.functional.one_hot(phase.long(), 8)]))
    allowed = torch.as_tensor(masks, dtype=torch.bool)
    return torch.distributions.Categorical(logits=logits.masked_fill(~allowed, -torch.inf))


observations, info = envs.reset(seed=0)
for _ in range(UPDATES):
    log_probs, rewards, ends = [], [], []
    for _ in range(N_STEPS):
        policy = distribution(observations, info["action_mask"])
        actions = policy.sample()
        observations, reward, terminated, truncated, info = envs.step(actions.numpy())
        log_probs.append(policy.log_prob(actions))
        rewards.append(reward)
        ends.append(terminated | truncated)
    returns = np.array(rewards)
    for t in reversed(range(N_STEPS - 1)):
        returns[t] += GAMMA * returns[t + 1] * ~ends[t]
    advantages = torch.as_tensor(returns - returns.mean(axis=1, keepdims=True))
    optimizer.zero_grad()
    (-(torch.stack(log_probs) * advantages).mean()).backward()
    optimizer.step()


def greedy(observations, masks):
    return distribution(observations, masks).mode.numpy()


print(shieldgym.evaluate(gym.make(ENV_ID), greedy, shield=shield, runs=100))
