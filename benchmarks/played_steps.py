"""What a predictive shield's step costs, as ratios within one run.

python -m benchmarks.played_steps [--only WORD ...] [--keep FOLDER]
"""

import argparse
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.measuring import in_turns, ratios, show
from benchmarks.predictive import TASKS, synthesized
from shieldgym.predictive.planner import Planner
from shieldgym.predictive.shield import recovery_of
from shieldgym.wrappers.single import batch_guard_of

TARGETS = {
    "Quadrotor": 3,
    "InvertedPendulum-v5": 10,
    "InvertedDoublePendulum-v5": 10,
    "HalfCheetah-v5": 10,
    "Hopper-v5": 40,
}
STEPS, PLAYED = 1000, 400


def seconds_in_steps(env, actions):
    """Resets are not timed. A bare environment ends its episodes far sooner."""
    env.reset(seed=0)
    seconds, started = 0.0, time.perf_counter()
    for action in actions:
        result = env.step(action)
        if result[2] or result[3]:
            seconds += time.perf_counter() - started
            env.reset()
            started = time.perf_counter()
    return seconds + time.perf_counter() - started


def shielded_step(name, shield):
    bare, shielded = TASKS[name].make(), shieldgym.ShieldWrapper(TASKS[name].make(), shield)
    bare.action_space.seed(0)
    actions = [bare.action_space.sample() for _ in range(STEPS)]
    rounds = [[seconds_in_steps(env, actions) for env in (bare, shielded)] for _ in range(8)]
    without, under = np.transpose(rounds[1:])
    show(f"{name}: a shielded step over a bare one", ratios(under, without), f"<= {TARGETS[name]}")
    show("  microseconds", 1e6 * under / STEPS)
    simulation = batch_guard_of(shielded).runs[0].follower.planner.simulation
    shielded.reset()
    show("  played steps for each", [simulation.steps / STEPS / len(rounds)])
    return simulation


def engine_rate(simulation, shield):
    """The first backup's play, against the same controls in a bare loop of ``mj_step``."""
    import mujoco

    recovery, start = recovery_of(shield), simulation.start()
    planner = Planner(simulation, type(recovery)(recovery.backups, None, PLAYED))
    actions, core = planner.play(start, [], recovery.backups[0]).actions, simulation.twin.core

    def bare():
        simulation.go(start)
        model, data, frames, ctrl = core.model, core.data, core.frame_skip, core.data.ctrl
        for action in actions:
            ctrl[:] = action
            mujoco.mj_step(model, data, frames)

    alone, played = in_turns(bare, lambda: planner.play(start, [], recovery.backups[0]), rounds=11)
    show("  rate of played steps over a bare loop of mj_step", ratios(alone, played), ">= 0.8")


def two_cores(name, shield, count=8, steps=100):
    singles = [shieldgym.ShieldWrapper(gym.make(name), shield) for _ in range(count)]
    vectors = (
        gym.vector.SyncVectorEnv([lambda env=env: env for env in singles]),
        shieldgym.ShieldVectorWrapper(gym.make_vec(name, count, "sync"), shield),
    )
    vectors[0].action_space.seed(0)
    actions = [vectors[0].action_space.sample() for _ in range(steps)]

    def job(envs):
        return lambda: (envs.reset(seed=0), [envs.step(action) for action in actions])

    one, both = in_turns(*map(job, vectors))
    show(f"  a vector of {count}: times faster than as many wrappers", ratios(one, both), "> 1")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="*", default=[""], help="Words that a name starts with.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the shields.")
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    for name in (name for word in given.only for name in TARGETS if name.startswith(word)):
        shield = synthesized(name, TASKS[name], given.keep)[0]
        simulation = shielded_step(name, shield)
        if name != "Quadrotor":
            engine_rate(simulation, shield)
        if name == "Hopper-v5":
            two_cores(name, shield)


if __name__ == "__main__":
    main()
