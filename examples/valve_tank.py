"""The water tank of Alshiekh et al. (2018): a valve that has switched stays put for three steps.

The state is the level alone. The shield remembers what the valve did, and shows it to the agent.
"""

import gymnasium as gym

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


if __name__ == "__main__":
    env = gym.wrappers.TimeLimit(Tank(), 200)
    shield = shieldgym.synthesize(env, "level[0,100]", safe=RULE, out_of_bounds="unsafe")
    print(shieldgym.evaluate(env, shield=shield, runs=100))
