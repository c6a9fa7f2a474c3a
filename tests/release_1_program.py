"""A user's program against release 1, with every public name and keyword. Only ever add to it."""

import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import shieldgym as sg
from shieldgym.agents import Agent, MaskableDQN, Run, ShieldVecEnv, load_agent, train


class Heater(sg.CompiledModel):
    variables = (sg.Variable.real("t", 0, 10), sg.Variable.location("mode", ["off", "on"]))
    action_names = ("off", "on")
    safe = "1 < t < 9"
    presets = {"coarse": sg.Preset("t[0,10]:50, mode", 3, "systematic", 1, "unsafe", None)}  # noqa: RUF012

    class Constants(NamedTuple):
        power: float = 1.0

    @staticmethod
    def dynamics(state, action, noise, c):
        return state[0] + c.power * (action - 0.5) + noise[0] + noise[1], float(action)

    def noise(self):
        return sg.Uniform("draught", -0.1, 0.1, levels=3), sg.Choice("door", [-0.05, 0])

    def start(self, rng):
        return 5.0, 0.0


class Walk(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-99, 99, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(1)
        return np.float32(self.place), {}

    def step(self, action):
        self.place = self.place + action
        return np.float32(self.place), 0.0, False, False, {}


def walk(states, actions):
    return states + actions


assert sg.Variable.integer("n", 0, 3).discrete
assert sg.clopper_pearson(0, 10, confidence=0.9)[0] == 0
heater = Heater(render_mode=None, unsafe_penalty=1.0, power=1.2)
proven = sg.synthesize(
    heater, preset="coarse", certified=True, noise="systematic", noise_levels=4, checkpoint="work"
)
assert isinstance(proven, sg.GridShield)
assert proven.provenance["method"] == "certified"
assert sum(proven.counts().values()) == proven.n_cells == 100
assert (proven.variables, proven.action_names) == (("t", "mode"), ("off", "on"))
assert (len(proven.edges), proven.n_actions) == (2, 2)
shifted = sg.synthesize(
    heater,
    "u[1,11]:50, mode",
    transform=sg.Transform("u = t + 1", "t = u - 1"),
    domain="t >= 0",
    out_of_bounds="unsafe",
    samples=2,
    repeats=4,
    refine=2000,
    seed=1,
    workers=1,
    client=None,
    max_memory="1GiB",
    progress=False,
)
assert shifted.provenance["method"] == "refined"

named = {"variables": "n", "safe": "abs(n) < 3", "state": "place", "actions": [-1, 1]}
env = gym.wrappers.TimeLimit(Walk(), 20)
sg.check_model(
    env,
    "n[-4,4]",
    variables="n",
    safe="abs(n) < 3",
    state="place",
    actions=[-1, 1],
    simulate=walk,
    batched=True,
    seed=0,
)
shield = sg.synthesize(env, "n[-4,4]", simulate=walk, batched=True, **named)
assert shield.mask([2]).tolist() == [True, False]

tree = sg.compact(proven, method="caap", seed=0, effort=1.0, progress=False)
assert isinstance(tree, sg.TreeShield)
assert tree.depth < tree.n_leaves
tree.save("tree.json")
assert isinstance(sg.load("tree.json", outside=None, action_sets=None), sg.Shield)
assert sg.diff(proven, tree, examples=1).equivalent
with warnings.catch_warnings(action="ignore", category=sg.ShieldGymWarning):
    sg.convert(tree, "grid.zip", format=None, grid=None, lossy=True, progress=False)
assert sg.export(tree, "tree.h", format="c", name="heater", progress=False).table_bytes

model = {"safe": None, "simulate": walk, "batched": True, "state": "place"}
report = sg.verify(
    shield, env, budget=300, confidence=0.9, seed=0, replay=None, allow_mismatch=False, **model
)
assert isinstance(report, sg.Verification)
assert report.ok
why = sg.explain(shield, env, "n=2", workers=1, progress=False, **model)
assert isinstance(why, sg.Explanation)
assert (why.allowed, why.forbidden[0].verdict) == (["-1"], "lost")

result = sg.evaluate(env, "first", shield=shield, runs=3, confidence=0.9, max_steps=9, client=None)
assert isinstance(result, sg.Evaluation)
assert result.unsafe_runs == 0
assert sg.evaluate(env, "first", runs=3, **named).unsafe_runs == 3
(trace,) = sg.simulate(heater, shield=tree, runs=1, max_steps=5, on_frame=None)
assert isinstance(trace, sg.Trace)
sg.plot(tree, "tree.png", axes="t", at="mode=off", limits="t[0,9]", regions=True, runs=[trace])
sg.plot(tree, ax=Figure().add_subplot())

strict = sg.ShieldWrapper(env, shield, on_forbidden="raise", on_empty="raise", discrete=True)
strict.reset(seed=0)
raised = []
for place in (2.0, 3.0):
    env.unwrapped.place = np.array([place])
    try:
        strict.step(1)
    except sg.ShieldGymError as error:
        raised.append(type(error))
assert raised == [sg.ForbiddenActionError, sg.EmptyMaskError]
envs = sg.ShieldVectorWrapper(Heater.vector(2, power=1.2), tree, replacement="random", penalty=1.0)
assert envs.reset(seed=0)[1]["action_mask"].shape == envs.action_masks().shape == (2, 2)

batch = ShieldVecEnv(heater, tree, num_envs=2, correct_only=False, futile=False)
MaskableDQN("MlpPolicy", batch, double_q=False, buffer_size=64, seed=0).learn(8)
run = train(
    env,
    shield,
    algo="dqn",
    seed=0,
    steps=256,
    out="run",
    resume=False,
    recipe=None,
    settings={"gamma": 0.9},
)
assert isinstance(run, Run)
agent = load_agent(run.folder, env)
assert isinstance(agent, Agent)
agent.predict(np.zeros(1, np.float32), None, None, deterministic=True, action_masks=None)
