"""The jobs that are timed against an earlier commit. They use only the public interface."""

import functools
import inspect
import time

import gymnasium as gym
import numpy as np

import shieldgym

BALL, TANK = "shieldgym/BouncingBall-v0", "shieldgym/WaterTank-v0"
WALK, BOOST = "shieldgym/RandomWalk-v0", "shieldgym/BoostConverter-v0"
PATIENT = "0 < level < 20 and (changed(action) implies not prev(changed(action)))"
NO_HOLE = "not (terminated and reward == 0)"


class Converter(shieldgym.CompiledModel):
    """The DC-DC converter of Girard, Pola and Tabuada, sampled exactly."""

    variables = (shieldgym.Variable.real("i", 1.15, 1.55), shieldgym.Variable.real("v", 5.45, 5.85))
    action_names = ("closed", "open")
    safe = "1.15 <= i <= 1.55 and 5.45 <= v <= 5.85"

    @staticmethod
    def dynamics(state, action, noise, c):
        i, v = state
        if action == 0:
            return 0.991701292638876 * i + 0.16597414722248083, 0.9929178767321044 * v
        return (
            0.9902950294282973 * i - 0.03289231882371729 * v + 0.16587291875265633,
            0.03524177016826852 * i + 0.9923331784696955 * v + 0.0029450833173848513,
        )

    def start(self, rng):
        return 1.3, 5.6


def synthesis(env, grid=None, check=False, **options):
    env = gym.make(env) if isinstance(env, str) else env
    if check or "check" in inspect.signature(shieldgym.synthesize).parameters:
        options["check"] = check
    return lambda: shieldgym.synthesize(env, grid, progress=False, **options)


def converter(side, workers=1):
    grid = f"i[1.15,1.55]:{side}, v[5.45,5.85]:{side}"
    return synthesis(Converter(), grid, certified=True, out_of_bounds="unsafe", workers=workers)


def pole(side, **options):
    """CartPole as Gymnasium ships it."""
    grid = f"theta[-0.2,0.2]:{side}, dtheta[-3,3]:{side}"
    options |= {"variables": "x, dx, theta, dtheta", "safe": "abs(theta) < 0.2"}
    return synthesis("CartPole-v1", grid, out_of_bounds="unsafe", **options)


@functools.cache
def shield_of(env, tree=False, safe=None):
    if tree:
        return shieldgym.compact(shield_of(env), progress=False)
    return (pole(100) if env == "CartPole-v1" else synthesis(env, safe=safe))()


def compaction(method):
    shield = synthesis(BALL, preset="paper")()
    return lambda: shieldgym.compact(shield, method=method, progress=False)


def look_ups(tree):
    states = np.random.default_rng(0).uniform((-13, 0, 0), (13, 11, 0), (10**6, 3))
    return functools.partial(shield_of(BALL, tree).mask, states)


def wrapping(env):
    return functools.partial(shieldgym.ShieldWrapper, gym.make(env), shield_of(env))


def steps(env, **options):
    env = shieldgym.ShieldWrapper(gym.make(env), shield_of(env, **options))
    actions = np.random.default_rng(0).integers(2, size=3000).tolist()

    def job():
        env.reset(seed=0)
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return job


def vector_steps(env, count, mode):
    envs = shieldgym.ShieldVectorWrapper(gym.make_vec(env, count, mode), shield_of(env))
    batches = np.random.default_rng(0).integers(2, size=(500, count))

    def job():
        envs.reset(seed=0)
        for actions in batches:
            envs.step(actions)

    return job


def evaluation(env, runs, **options):
    env, shield = gym.make(env), shield_of(env, **options)
    return lambda: shieldgym.evaluate(env, shield=shield, runs=runs, progress=False)


def verification(env):
    env, shield = gym.make(env), shield_of(env)
    return lambda: shieldgym.verify(shield, env, budget=10**6, progress=False)


JOBS = {
    "Proven: the ball": lambda: synthesis(BALL, certified=True),
    "Proven: a converter, 800 x 800, one thread": lambda: converter(800),
    "Proven: CartPole's pole, 400 x 400": lambda: pole(400),
    "Proven: the tank, with a rule over time": lambda: synthesis(TANK, safe=PATIENT),
    "Sampled: the paper's ball": lambda: synthesis(BALL, preset="paper"),
    "Sampled: the paper's boost converter": lambda: synthesis(BOOST, preset="paper"),
    "Sampled: CartPole's pole, 40 x 40": lambda: pole(40, certified=False, workers=1),
    "A bound on risk: FrozenLake": lambda: synthesis("FrozenLake-v1", safe=NO_HOLE, risk=0.1),
    "A search for a grid: MountainCar": lambda: synthesis("MountainCar-v0", safe="s0 > -1.15"),
    "With the reality check: the tank": lambda: synthesis(TANK, check=True),
    "With the reality check: the walk": lambda: synthesis(WALK, check=True),
    "With the reality check: the ball": lambda: synthesis(BALL, check=True),
    "With the reality check: CartPole's pole": lambda: pole(100, check=True),
    "Compaction: CAAP": lambda: compaction("caap"),
    "Compaction: best": lambda: compaction("best"),
    "A million masks: grid": lambda: look_ups(tree=False),
    "A million masks: tree": lambda: look_ups(tree=True),
    "Wrapper: building one for CartPole": lambda: wrapping("CartPole-v1"),
    "Wrapper: CartPole, grid": lambda: steps("CartPole-v1"),
    "Wrapper: CartPole, tree": lambda: steps("CartPole-v1", tree=True),
    "Wrapper: the tank, with a rule over time": lambda: steps(TANK, safe=PATIENT),
    "Vector wrapper: 256 balls": lambda: vector_steps(BALL, 256, "vector_entry_point"),
    "Vector wrapper: 8 CartPoles in turn": lambda: vector_steps("CartPole-v1", 8, "sync"),
    "evaluate: the ball": lambda: evaluation(BALL, 1000, tree=True),
    "evaluate: the tank, with a rule over time": lambda: evaluation(TANK, 2000, safe=PATIENT),
    "evaluate: CartPole": lambda: evaluation("CartPole-v1", 50),
    "verify: the ball": lambda: verification(BALL),
}
"""Each entry sets a job up, and returns the function to time."""
_prepared = {}


def prepare(title):
    """Set a job up and run it once. If that fails, return the error as text."""
    try:
        _prepared[title] = JOBS[title]()
        _prepared[title]()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def timed(title, cpu):
    clock = time.process_time if cpu else time.perf_counter
    started = clock()
    _prepared[title]()
    return clock() - started
