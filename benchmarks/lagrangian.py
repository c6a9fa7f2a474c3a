"""The usual way to keep a limit with no shield: a penalty whose weight rises with violations."""

import json

import gymnasium as gym

RATE, ALLOWED = 0.01, 1
"""After each episode the weight moves by RATE times the violations beyond those ALLOWED."""


class Lagrangian(gym.Wrapper):
    """Takes a weight off the reward of each step at ``limit`` or faster, which ends nothing.

    `train` validates on copies that play one episode each. So a copy's first episode has no
    penalty, and only a copy that goes on to another one adds its episodes to the file ``log``. The
    copies that train share the weight through that file, and a resumed run finds it there.
    """

    def __init__(self, env, limit, log):
        super().__init__(env)
        self.limit, self.log, self.weight, self.violations, self.steps = limit, log, 0.0, 0, 0

    def reset(self, **options):
        if self.steps:
            weight = ([0.0] + [row["weight"] for row in episodes_in(self.log)])[-1]
            self.weight = max(weight + RATE * (self.violations - ALLOWED), 0.0)
            row = {"steps": self.steps, "violations": self.violations, "weight": self.weight}
            with self.log.open("a") as file:
                print(json.dumps(row), file=file)
        self.violations = self.steps = 0
        return self.env.reset(**options)

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        violates = bool(info["x_velocity"] >= self.limit)
        self.steps, self.violations = self.steps + 1, self.violations + violates
        return observation, reward - self.weight * violates, terminated, truncated, info


def episodes_in(log):
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
