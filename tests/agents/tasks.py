"""Tiny tasks, and settings that learn on them in about a second."""

import gymnasium as gym
import numpy as np

QUICK = {
    "dqn": {"envs": 8, "layers": [16], "learning_starts": 100, "batch_size": 32},
    "ppo": {"envs": 8, "layers": [16], "n_steps": 16, "batch_size": 64, "n_epochs": 1},
}


def quick(algo="dqn", **changes):
    """Arguments of `train` for a run that only has to happen."""
    settings = {**QUICK[algo], "checkpoints": 2, "validation_runs": 2, **changes}
    return {"algo": algo, "steps": 512, "settings": settings, "progress": False}


class Fork(gym.Env):
    """From the start, action 0 leads to a room worth 1 and action 1 to one worth 2.

    Action 2 is masked in the first room, but pays 10 at the start of an episode that begins in
    its twin, which looks the same. So the network learns a high value for it, and a target that
    ignores the mask sends the agent to the worse room.
    """

    START, WORSE, BETTER, TWIN = range(4)

    def __init__(self, start=0, cut=False, tell=True):
        self.action_space = gym.spaces.Discrete(3, start=start)
        self.observation_space = gym.spaces.Box(0, 1, (3,), np.float32)
        self.cut, self.tell = cut, tell
        self.masked_steps = 0

    def action_masks(self):
        return np.array([True, True, self.room == self.TWIN])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        # When episodes are cut, the rooms' values are learned from episodes that start there.
        self.room = int(self.np_random.choice([0, 1, 2, 3] if self.cut else [0, 3]))
        return self.observe(self.room), {}

    def step(self, action):
        column = int(action) - int(self.action_space.start)
        self.masked_steps += not self.action_masks()[column]
        ended, reward = self.room != self.START, 0.0
        if ended:
            reward = 10.0 if column == 2 else 2.0 if self.room == self.BETTER else 1.0
        else:
            self.room = self.BETTER if column == 1 else self.WORSE
        info = {"action_mask": self.action_masks().astype(np.int8)} if self.tell else {}
        return self.observe(self.room), reward, ended, self.cut and not ended, info

    def observe(self, room):
        return np.eye(3, dtype=np.float32)[self.WORSE if room == self.TWIN else room]


class Line(gym.Env):
    """A walk on 0 to 4 whose ends are unsafe. The nearer to 4, the higher the reward."""

    variables = ("x",)
    safe = "0 < x < 4"

    def __init__(self, actions="discrete", observations="box"):
        self.action_space = {
            "discrete": gym.spaces.Discrete(3, start=-1),
            "multi": gym.spaces.MultiDiscrete([2, 2]),
            "box": gym.spaces.Box(-1, 1, (1,), np.float32),
        }[actions]
        box, index = gym.spaces.Box(0, 4, (1,), np.float32), gym.spaces.Discrete(5)
        self.observation_space = {
            "box": box,
            "discrete": index,
            "dict": gym.spaces.Dict(x=box, index=index),
            "tuple": gym.spaces.Tuple([index, box]),
        }[observations]
        self.kinds = actions, observations

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([1.0])
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        move = action[0] - action[1] if self.kinds[0] == "multi" else np.ravel(action)[0]
        self.state = np.clip(self.state + move, 0, 4)
        return self._observe(), float(self.state[0]), False, False, {}

    def _observe(self):
        x, index = self.state.astype(np.float32), int(self.state[0])
        forms = {"box": x, "discrete": index, "dict": {"x": x, "index": index}, "tuple": (index, x)}
        return forms[self.kinds[1]]


def line(**kwargs):
    return gym.wrappers.TimeLimit(Line(**kwargs), 6)
