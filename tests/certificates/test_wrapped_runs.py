"""Runs under a wrapper that go wrong with no word, and things that a wrapper loses.

Each test asserts the right behaviour. Mostly that is either of two: shielded runs are safe, or the
user is told before the step that is not. Each docstring names the fault that it guards against.
"""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import shieldgym
from tests.certificates.support import listening

CART = {"grid": "x[0,10]:50, v[-4,4]:40", "safe": "0 < x < 10", "out_of_bounds": "unsafe"}
TANK = {"grid": "level[0,10]:50", "safe": "0 < level < 10", "out_of_bounds": "unsafe"}
COOLING = {"grid": "x[0,9]", "safe": "action == fire implies not once(prev(action == fire), 3)"}
PULSES = {"actions": [-1, 0, 1], "safe": "not held(action == '1', 3)"}


def synthesize(env, **options):
    return shieldgym.synthesize(env, workers=1, progress=False, **options)


def silent_failures(env, unsafe, action, *, then=None, start=None, runs=20, **options):
    """Count the unsafe runs of an agent that always asks for ``action``, until the user is told.

    ``unsafe`` judges the unwrapped environment. ``then(shielded)`` comes before the first run, and
    ``start`` is the options of each reset.
    """
    failures = 0
    with listening() as said:
        shielded = shieldgym.ShieldWrapper(env, synthesize(env, **options))
        if then:
            then(shielded)
        for seed in range(runs):
            shielded.reset(seed=seed, options=start)
            for _ in range(60):
                if said:
                    return failures
                _, _, terminated, truncated, _ = shielded.step(action)
                failed = bool(unsafe(env.unwrapped))
                failures += failed
                if failed or terminated or truncated:
                    break
    return failures


class Cart(gym.Env):
    """A cart between two walls."""

    variables = ("x", "v")
    action_space = spaces.Discrete(3)
    observation_space = spaces.Box(-100, 100, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([5.0, 0.0])
        return self.state.astype(np.float32), {}

    def push(self, action):
        return 0.63 * (action - 1)

    def step(self, action):
        x, v = self.state
        v += self.push(action)
        self.state = np.array([x + 0.2 * v, v])
        return self.state.astype(np.float32), 0.0, False, False, {}


class Motor(gym.Env):
    """It scales its action in place. The rule on it: never full power three steps running."""

    variables = ("speed",)
    action_space = spaces.Box(-1, 1, (1,))
    observation_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(1)
        return self.state.astype(np.float32), {}

    def step(self, action):
        info = {"power": float(action[0])}
        action *= 0.125
        self.state = 0.75 * self.state + action
        return self.state.astype(np.float32), 0.0, False, False, info


def test_a_vector_of_environments_that_scale_the_action_in_place():
    """The vector wrapper reads the action after the step has scaled it, takes it for 0, and never
    enforces the rule: full power runs in all of 12 steps."""
    powers = []
    with listening() as said:
        shield = synthesize(Motor(), grid="speed[-1,1]:20", **PULSES)
        envs = shieldgym.ShieldVectorWrapper(gym.vector.SyncVectorEnv([Motor, Motor]), shield)
        envs.reset(seed=0)
        while len(powers) < 12 and not said:
            powers.append(envs.step(np.ones((2, 1), np.float32))[4]["power"][0])
    assert all(min(powers[i : i + 3]) < 1 for i in range(len(powers) - 2))


def test_evaluating_an_environment_that_scales_the_action_in_place():
    """With no shield, full power at every step breaks the rule in each run. If there is a wrapper,
    even one that only counts, `evaluate` reads the scaled action and reports 0 unsafe runs."""

    def full_power(observations, masks):
        return np.ones((len(observations), 1), np.float32)

    env = gym.wrappers.RecordEpisodeStatistics(Motor())
    result = shieldgym.evaluate(env, full_power, runs=5, max_steps=10, progress=False, **PULSES)
    assert result.unsafe_runs == 5


class Ridge(gym.Env):
    """A walk to square 8, with a drop at 0. Three steps in ten slip back by one."""

    variables = ("x",)
    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (options or {}).get("start", 6)
        return self.state, {}

    def step(self, action):
        self.state += -1 if self.np_random.random() < 0.3 else int(action)
        return self.state, float(self.state == 8), self.state in (0, 8), False, {}


def test_a_start_that_the_bound_on_risk_does_not_cover():
    """The bound of 0.05 is for the usual start. From one given in `options`, next to the drop,
    72 of 200 runs fail, with no word."""
    failures = silent_failures(
        Ridge(),
        lambda ridge: ridge.state == 0,
        1,
        start={"start": 1},
        runs=200,
        grid="x[0,8]",
        safe="x > 0",
        risk=0.05,
        horizon=60,
    )
    assert failures <= 20


class Cannon(gym.Env):
    """It must cool for three steps after a shot. Its place `x` goes round, and 9 costs a life."""

    variables = ("x",)
    action_names = ("wait", "fire")
    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.actions = 0, []
        return self.state, {}

    def step(self, action):
        self.actions.append(int(action))
        self.state = (self.state + 1) % 10
        return self.state, float(action), False, False, {"life_lost": self.state == 9}


def overheated(cannon):
    return sum(cannon.actions[-4:]) > 1


class FireOnReset(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.env.reset(seed=seed, options=options)
        observation, *_, info = self.env.step(1)
        return observation, info


def test_a_wrapper_that_fires_within_reset():
    """The shield's memory misses the shot taken inside `reset`, and allows another at once. All
    of 20 runs break the rule, with no word."""
    assert silent_failures(FireOnReset(Cannon()), overheated, 1, **COOLING) == 0


class EpisodePerLife(gym.Wrapper):
    """Ends the agent's episode with each life. The game itself goes on."""

    last = None

    def reset(self, *, seed=None, options=None):
        last, self.last = self.last, None
        return self.env.reset(seed=seed, options=options) if last is None else (last, {})

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.last = observation if info["life_lost"] else None
        return observation, reward, terminated or info["life_lost"], truncated, info


def test_a_wrapper_that_ends_an_episode_with_each_life():
    """The shield's memory is cleared by a `reset` that never reaches the game, so a shot just
    before a life is lost is followed by one just after it, with no word."""
    assert silent_failures(EpisodePerLife(Cannon()), overheated, 1, **COOLING) == 0


class GoalCart(Cart):
    observation_space = spaces.Dict(
        dict.fromkeys(["observation", "achieved_goal", "desired_goal"], spaces.Box(-100, 100, (1,)))
    )

    def observe(self):
        x, v, goal = np.float32([*self.state, 9])[:, None]
        return {"observation": v, "achieved_goal": x, "desired_goal": goal}

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -np.abs(achieved_goal - desired_goal).sum(axis=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        super().step(action)
        seen = self.observe()
        reward = self.compute_reward(seen["achieved_goal"], seen["desired_goal"], {})
        return seen, reward, False, False, {}


def test_the_penalty_in_rewards_that_are_computed_again():
    """Hindsight replay asks `compute_reward` for the rewards of stored steps. The call goes past
    the wrapper, so its `penalty` is lost, with no word."""
    with listening() as said:
        env = shieldgym.ShieldWrapper(GoalCart(), synthesize(GoalCart(), **CART), penalty=10)
        env.reset(seed=0)
        seen, rewards, _, _, infos = zip(*(env.step(2) for _ in range(30)), strict=True)
        assert any(info["shield_intervened"] for info in infos)
        goals = [np.array([row[key] for row in seen]) for key in ("achieved_goal", "desired_goal")]
        again = env.get_wrapper_attr("compute_reward")(*goals, np.array(infos))
    assert said or np.allclose(again, rewards, atol=1e-4)


class Tank(gym.Env):
    """The option "difficulty" of `reset` makes its pump stronger."""

    variables = ("level",)
    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(-100, 100, (1,))

    def __init__(self):
        self.pump = 0.83

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if options:
            self.pump = 0.83 * options["difficulty"]
        self.state = np.array([5.0])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.state + self.pump * action - 0.37
        return self.state.astype(np.float32), 0.0, False, False, {}


def spilled(tank):
    return not 0 < tank.state[0] < 10


def test_a_curriculum_in_the_options_of_reset():
    """The pump is three times as strong as the shield knows. The first word comes only with the
    step that spills."""
    assert silent_failures(Tank(), spilled, 1, start={"difficulty": 3}, **TANK) == 0


def test_a_curriculum_that_sets_an_attribute():
    """The pump is changed after the wrapper was built, and before a reset. The first word comes
    only with the step that spills."""

    def harder(shielded):
        shielded.set_wrapper_attr("pump", 2.5)

    assert silent_failures(Tank(), spilled, 1, then=harder, **TANK) == 0


def test_setting_the_memory():
    """`memory` has no setter, so a saved run cannot be restored: it is an AttributeError."""
    cannon = Cannon()
    env = shieldgym.ShieldWrapper(cannon, synthesize(cannon, **COOLING))
    env.reset(seed=0)
    env.step(1)
    saved = cannon.state, env.memory
    first = [env.step(1)[4]["shield_action"] for _ in range(7)]
    cannon.state, env.memory = saved
    assert env.action_masks().tolist() == [True, False]
    assert [env.step(1)[4]["shield_action"] for _ in range(7)] == first


def test_setting_the_memory_of_a_vector():
    """The vector wrapper's `memory` has no setter either."""
    shield = synthesize(Cannon(), **COOLING)
    envs = shieldgym.ShieldVectorWrapper(gym.vector.SyncVectorEnv([Cannon, Cannon]), shield)
    envs.reset(seed=0)
    envs.step(np.array([1, 0]))
    saved = envs.memory
    envs.reset(seed=0)
    envs.unwrapped.set_attr("state", 1)
    envs.memory = saved
    assert envs.action_masks().tolist() == [[True, False], [True, True]]


class NeverDone(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, False, truncated, info


def test_a_wrapper_that_hides_the_end():
    """The shield allows everything in the goal, where no run goes on. Under a wrapper that hides
    `terminated` one does, and steps from there off the cliff, with no word at all."""
    up, right, down, left = range(4)
    rewards = []
    with listening() as said:
        shield = synthesize(gym.make("CliffWalking-v1"), safe="reward > -100")
        env = shieldgym.ShieldWrapper(NeverDone(gym.make("CliffWalking-v1")), shield)
        env.reset(seed=0)
        rewards = [env.step(a)[1] for a in [up, *[right] * 11, down, left] if not said]
    assert -100 not in rewards


def test_an_evaluation_has_notes():
    """The docs give `notes` as a key of `evaluate --json`, and say that an `Evaluation`'s fields
    are those keys. It has no such field."""
    result = shieldgym.evaluate(Cart(), safe="0 < x < 10", runs=2, max_steps=5, progress=False)
    assert "notes" in result.to_dict()
    assert not result.notes


class SmoothCart(Cart):
    action_space = spaces.Box(-1, 1, (1,))

    def push(self, action):
        return 0.63 * float(action[0])


def test_a_rounded_action_is_reported():
    """With a list of actions, 0.4 is rounded to 0, and no flag in `info` says so."""
    cart = SmoothCart()
    env = shieldgym.ShieldWrapper(cart, synthesize(cart, actions=[-1, 0, 1], **CART))
    env.reset(seed=0)
    *_, info = env.step(np.array([0.4], np.float32))
    assert cart.state[1] == 0
    assert info["shield_rounded"]
