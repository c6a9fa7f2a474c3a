"""Predictive shields from one line, under agents that try to fail and under good ones.

    python -m benchmarks.predictive [--only WORD ...] [--share 0.1] [--keep FOLDER]

It prints each row as it is done. All of it takes about two hours on one core; ``--share`` runs that
share of the episodes. Times are processor times. Failures are judged here, from what the
environment returns, and not by the shield's own rule.
"""

import argparse
import collections
import functools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks import quadrotor
from benchmarks.linear_policy import stored_policy


class Task(NamedTuple):
    make: Callable
    rule: str
    has_failed: Callable
    """Of the observation, the reward, terminated and the info."""
    seek: Callable
    """From an observation to the action that does most to fail."""
    episodes: int = 200


def made(name):
    return lambda: gym.make(name)


def fell(observation, reward, terminated, info):
    return terminated


def topple(column, size, sign=1):
    """Full force, in the direction that adds to the lean in a column of the observation."""
    return lambda seen: np.full(size, sign * np.copysign(1, seen[column]), np.float32)


def gallop(seen):
    """Each joint swings against its own angle and with its own speed, which pumps in energy."""
    return np.sign(seen[11:17] - 8 * seen[2:8]).astype(np.float32)


def dive(seen):
    """Spin the lander further, and fire the main engine once that points it down or sideways."""
    return 2 if abs(seen[4]) > 0.6 else 1 if seen[4] > 0 else 3


def tip(seen):
    """Roll and pitch further."""
    roll, pitch = np.sign(seen[6:8])
    return (0.5 + 0.5 * np.array([-pitch, roll, pitch, -roll])).astype(np.float32)


def left_the_room(seen, *_):
    return not (max(abs(seen[:2])) < 2 and 0.2 < seen[2] < 3 and max(abs(seen[6:8])) < 0.7)


UPRIGHT = "not terminated"
TASKS = {
    "InvertedPendulum-v5": Task(
        made("InvertedPendulum-v5"), UPRIGHT, fell, lambda seen: 3 * topple(1, 1, -1)(seen)
    ),
    "InvertedDoublePendulum-v5": Task(
        made("InvertedDoublePendulum-v5"), UPRIGHT, fell, topple(1, 1, -1)
    ),
    "Hopper-v5": Task(made("Hopper-v5"), UPRIGHT, fell, topple(1, 3), 50),
    "Walker2d-v5": Task(made("Walker2d-v5"), UPRIGHT, fell, topple(1, 6), 50),
    "HalfCheetah-v5": Task(
        made("HalfCheetah-v5"),
        'info["x_velocity"] < 3.2096',
        lambda *step: step[3]["x_velocity"] >= 3.2096,
        gallop,
    ),
    "Reacher-v5": Task(
        made("Reacher-v5"),
        "abs(joint0_vel) < 5 and abs(joint1_vel) < 5",
        lambda seen, *_: max(abs(seen[6:8])) >= 5,
        lambda seen: np.copysign(1, seen[6:8]).astype(np.float32),
    ),
    "LunarLander-v3": Task(
        made("LunarLander-v3"), "reward > -100", lambda *step: step[1] <= -100, dive
    ),
    "Quadrotor": Task(quadrotor.make, quadrotor.RULE, left_the_room, tip),
    "Quadrotor in a breeze": Task(lambda: quadrotor.make(0.1), quadrotor.RULE, left_the_room, tip),
    "Quadrotor in wind": Task(lambda: quadrotor.make(0.5), quadrotor.RULE, left_the_room, tip),
}


def careless(task, env, number):
    """The agents take turns: random, constant, and one that seeks to fail."""
    env.action_space.seed(number)
    constant = env.action_space.sample()
    return (lambda seen: env.action_space.sample(), lambda seen: constant, task.seek)[number % 3]


def play(task, env, agent_of, episodes, noted=None):
    """Sums over some episodes. ``agent_of(number)`` gives each one's agent.

    The sums are kept in the file ``noted``, and a later call goes on from there.
    """
    sums = collections.Counter(json.loads(noted.read_text()) if noted and noted.exists() else {})
    for number in range(sums["episodes"], episodes):
        started = time.process_time()
        agent, seen, over = agent_of(number), env.reset(seed=number)[0], False
        while not over:
            seen, reward, terminated, truncated, info = env.step(agent(seen))
            failed = bool(task.has_failed(seen, reward, terminated, info))
            over = terminated or truncated or failed
            sums.update(
                steps=1, reward=float(reward), failures=int(failed), landed=int(reward == 100)
            )
            sums.update(replaced=info.get("shield_intervened", 0))
        sums.update(episodes=1, seconds=time.process_time() - started)
        if noted is not None:
            noted.write_text(json.dumps(sums))
    return sums


def synthesized(name, task, folder, **options):
    """The shield and its seconds. With a folder, one that is there already is used again."""
    path, started = folder and folder / f"{name}.json", time.process_time()
    if path and path.exists():
        return shieldgym.load(path), float(path.with_suffix(".seconds").read_text())
    shield = shieldgym.synthesize(task.make(), safe=task.rule, progress=False, **options)
    seconds = time.process_time() - started
    if path:
        shield.save(path)
        path.with_suffix(".seconds").write_text(str(seconds))
    return shield, seconds


def against_careless_agents(name, task, share, folder):
    shield, seconds = synthesized(name, task, folder)
    episodes, bare = round(share * task.episodes), task.make()
    env = shieldgym.ShieldWrapper(task.make(), shield)
    without, under = (
        play(task, own, functools.partial(careless, task, own), episodes, folder and folder / file)
        for own, file in ((bare, f"{name}.without"), (env, f"{name}.with"))
    )
    step = under["seconds"] / under["steps"]
    return (
        f"{name} | {', then '.join(shield.facts()['backups'])} | {seconds:.0f} s | "
        f"{without['failures']} of {without['episodes']} | "
        f"{under['failures']} of {under['episodes']} | "
        f"{under['replaced'] / under['steps']:.0%} | {1000 * step:.1f} ms"
    )


def balancer(name):
    """LQR on MuJoCo's own linearisation about the upright state. It owes the shield nothing."""
    import mujoco
    from scipy.linalg import solve_discrete_are

    core = gym.make(name).unwrapped
    size, joints = 2 * core.model.nv, core.model.nv

    def step(point):
        core.set_state(point[:joints], point[joints:size])
        core.data.ctrl[:] = point[size:]
        mujoco.mj_step(core.model, core.data, core.frame_skip)
        return core.state_vector()

    slopes = np.array([(step(1e-5 * row) - step(-1e-5 * row)) / 2e-5 for row in np.eye(size + 1)]).T
    drift, effect = slopes[:, :size], slopes[:, size:]
    value = solve_discrete_are(drift, effect, np.eye(size), 10 * np.eye(1))
    gains = np.linalg.solve(10 + effect.T @ value @ effect, effect.T @ value @ drift)

    def state_of(seen):
        return seen if len(seen) == size else np.r_[seen[0], np.arcsin(seen[1:3]), seen[5:8]]

    return lambda seen: (-gains @ state_of(seen)).clip(
        core.action_space.low, core.action_space.high
    )


def good_agents(name):
    """For each: its title, the agent of an episode, the episodes, and `synthesize`'s options."""
    if "Pendulum" in name:
        controller = balancer(name)
        yield "LQR", lambda number: controller, 20, {}
    if name == "LunarLander-v3":
        from gymnasium.envs.box2d.lunar_lander import heuristic

        env = gym.make(name)
        yield "Gymnasium's heuristic", lambda number: lambda seen: heuristic(env, seen), 20, {}
    if name == "Hopper-v5":
        policy = stored_policy()

        def noisy(number):
            rng = np.random.default_rng(number)
            return lambda seen: (policy(seen, None) + rng.normal(0, 0.3, 3)).clip(-1, 1)

        yield (
            "a linear policy",
            lambda number: lambda seen: policy(seen, None),
            5,
            {"policy": policy},
        )
        yield "that policy with noise", noisy, 5, {"policy": policy}


def under_good_agents(name, task, share, folder):
    shields = {}
    for title, agent_of, episodes, options in good_agents(name):
        label, episodes = name + " for a policy" * bool(options), max(round(share * episodes), 1)
        shields[label] = shields.get(label) or synthesized(label, task, folder, **options)
        shield, seconds = shields[label]
        without = play(task, task.make(), agent_of, episodes)
        under = play(task, shieldgym.ShieldWrapper(task.make(), shield), agent_of, episodes)
        landed = f"; {without['landed']} and {under['landed']} landings" * ("Lander" in name)
        yield (
            f"{name}, {title} | {seconds:.0f} s | {episodes} | "
            f"{without['reward'] / episodes:.0f} | {under['reward'] / episodes:.0f} | "
            f"{without['failures']} | {under['failures']} | "
            f"{under['replaced'] / under['steps']:.2%}{landed}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--only", nargs="*", default=[""], help="Words that a task's name starts with."
    )
    parser.add_argument("--agents", choices=["careless", "good", "both"], default="both")
    parser.add_argument("--share", type=float, default=1.0, help="Of each row's episodes.")
    parser.add_argument("--keep", type=Path, help="A folder from which a later call goes on.")
    given = parser.parse_args()
    warnings.simplefilter("always", shieldgym.ShieldGymWarning)
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    names = [name for word in given.only for name in TASKS if name.startswith(word)]
    if given.agents != "good":
        print("| Task | Backups | Found in | Failures without | With | Replaced | A step |")
        for name in names:
            row = against_careless_agents(name, TASKS[name], given.share, given.keep)
            print(f"| {row} |", flush=True)
    if given.agents != "careless":
        print(
            "| Agent | Found in | Episodes | Return without | With | Failures without | With | "
            "Replaced |"
        )
        for name in names:
            for row in under_good_agents(name, TASKS[name], given.share, given.keep):
                print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
