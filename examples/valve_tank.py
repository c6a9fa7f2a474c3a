"""The water tank of Alshiekh et al. (2018): a valve that has switched stays put for three steps.

The state is the level alone. The shield remembers what the valve did, and shows it to the agent.
"""

import gymnasium as gym
import numpy as np

import shieldgym

RULE = "1 <= level <= 99 and (changed(action) implies not once(prev(changed(action)), 2))"


class Tank(gym.Env):
    variables = ("level",)
    action_names = ("close", "open")
    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Discrete(101)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 50
        return self.state, {}

    def step(self, action):
        inflow = self.np_random.integers(1, 3) if action == 1 else 0
        self.state = int(self.state + inflow - self.np_random.integers(0, 2))
        failed = not 1 <= self.state <= 99
        # A full tank is worth the most, which tempts an agent to overflow it.
        return min(max(self.state, 0), 100), self.state / 100, failed, False, {}


def learn(env, episodes=40):
    """Policy gradient on a linear policy. Gives the greedy policy and each episode's return."""
    rng, returns = np.random.default_rng(0), []
    weights = np.zeros((env.observation_space.shape[0], 2))
    for episode in range(episodes):
        (seen, info), over = env.reset(seed=episode), False
        gradients, rewards = [], []
        while not over:
            odds = np.exp(seen @ weights) * info["action_mask"]
            action = int(rng.random() * odds.sum() >= odds[0])
            gradients.append(np.outer(seen, np.eye(2)[action] - odds / odds.sum()))
            seen, reward, failed, over, info = env.step(action)
            assert not failed
            rewards.append(reward)
        # A step is credited with how the reward moved over the next few.
        gains = np.array(rewards[4:]) - rewards[:-4]
        weights += 2 * np.tensordot(gains, gradients[1:-3], 1)
        returns.append(sum(rewards))
    return lambda seen, masks: np.where(masks, seen @ weights, -np.inf).argmax(axis=1), returns


if __name__ == "__main__":
    tank = gym.wrappers.TimeLimit(Tank(), 200)
    shield = shieldgym.synthesize(tank, "level[0,100]", safe=RULE, out_of_bounds="unsafe")
    env = shieldgym.ShieldWrapper(tank, shield, memory_in_observation=True)
    policy, returns = learn(env)
    print(f"The return went from {returns[0]:.0f} to {returns[-1]:.0f}.")
    print(shieldgym.evaluate(env, policy, runs=50))
