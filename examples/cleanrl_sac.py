"""A single-file SAC in the style of CleanRL. Only the lines marked "Shield" differ."""

import copy

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import shieldgym

ENV_ID, RULE, STEPS, WARM_UP = "HalfCheetah-v5", 'info["x_velocity"] < 3.2096', 30_000, 1_000
GAMMA, TAU, ALPHA, BATCH, PENALTY = 0.98, 0.01, 0.05, 256, 0.1

torch.manual_seed(0)
rng = np.random.default_rng(0)
shield = shieldgym.synthesize(gym.make(ENV_ID), safe=RULE)  # Shield
env = shieldgym.ShieldWrapper(gym.make(ENV_ID), shield)  # Shield
n_inputs, n_actions = env.observation_space.shape[0], env.action_space.shape[0]
reach = torch.as_tensor(env.action_space.high)


def network(inputs, outputs):
    layers = nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(128, outputs))


actor = network(n_inputs, 2 * n_actions)
critics = nn.ModuleList(network(n_inputs + n_actions, 1) for _ in range(2))
targets = copy.deepcopy(critics).requires_grad_(False)
optimizers = [torch.optim.Adam(part.parameters(), lr=1e-3) for part in (critics, actor)]


def sample(observations):
    mean, log_spread = actor(observations).chunk(2, -1)
    normal = torch.distributions.Normal(mean, log_spread.clamp(-5, 2).exp())
    squashed = torch.tanh(drawn := normal.rsample())
    return reach * squashed, (normal.log_prob(drawn) - (1 - squashed**2 + 1e-6).log()).sum(-1)


def soft_value(pair, observations):
    actions, log_probs = sample(observations)
    both = torch.cat([observations, actions], -1)
    return torch.min(*(critic(both)[:, 0] for critic in pair)) - ALPHA * log_probs


def descend(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


replay, observation = [], env.reset(seed=0)[0].astype(np.float32)
for step in range(STEPS):
    action = sample(torch.as_tensor(observation))[0].detach().numpy()
    following, reward, terminated, truncated, info = env.step(action)
    following = following.astype(np.float32)
    if info["shield_intervened"]:  # Shield: the wanted action has a penalty, and the other has not.
        replay.append((observation, info["shield_action"], reward, following, terminated))
        reward -= PENALTY
    replay.append((observation, action, reward, following, terminated))
    observation = env.reset()[0].astype(np.float32) if terminated or truncated else following
    if step < WARM_UP:
        continue
    rows = zip(*(replay[i] for i in rng.integers(len(replay), size=BATCH)), strict=True)
    before, actions, rewards, after, ends = (torch.tensor(np.array(x)).float() for x in rows)
    with torch.no_grad():
        aims = rewards + GAMMA * (1 - ends) * soft_value(targets, after)
    both = torch.cat([before, actions], -1)
    descend(optimizers[0], sum((critic(both)[:, 0] - aims).square().mean() for critic in critics))
    descend(optimizers[1], -soft_value(critics, before).mean())
    for target, weights in zip(targets.parameters(), critics.parameters(), strict=True):
        target.lerp_(weights.detach(), TAU)


def greedy(observations, masks):
    mean = actor(torch.as_tensor(observations).float())[:, :n_actions]
    return (reach * mean.tanh()).detach().numpy()


print(shieldgym.evaluate(gym.make(ENV_ID), greedy, shield=shield, runs=3))
