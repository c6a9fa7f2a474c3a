"""Learning with no violation, beside the same learner with no shield.

    python -m benchmarks.safe_learning [TASK ...] [--ways shielded unshielded] [--seeds 0 1 2]

Each run takes one core, and keeps its folder under ``--keep``. The same command resumes it. With no
task, it makes every run of the table, two at a time. ``--report`` only prints the table and draws
the curves, from the runs that are there.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym

import shieldgym
from benchmarks import learning_curves
from benchmarks.lagrangian import Lagrangian
from shieldgym.agents import load_agent, train

EPISODES = 10
"""Of the last evaluation, on starts that neither training nor validation has used."""


class Task(NamedTuple):
    env: str
    title: str
    rule: str
    goal: float
    settings: dict
    seeds: tuple = (0,)
    options: dict | None = None
    speed_limit: float | None = None
    """If given, the learner with no shield has a Lagrangian penalty for going faster."""

    def make(self):
        return gym.make(self.env, **self.options or {})


HOPPING = {
    "steps": 120_000,
    "repeat": 4,
    "learning_starts": 4_000,
    "refits": 5,
    "validation_runs": 2,
}
LANDING = {
    "steps": 60_000,
    "repeat": 3,
    "gamma": 0.99,
    "learning_starts": 4_000,
    "refits": 1,
    "validation_runs": 5,
}
TASKS = {
    "pendulum": Task(
        "InvertedDoublePendulum-v5",
        "never falls",
        "not terminated",
        9000,
        {"steps": 30_000, "checkpoints": 15, "refits": 2, "refit_steps": 100_000},
        seeds=(0, 1, 2),
    ),
    "cheetah": Task(
        "HalfCheetah-v5",
        "speed under 3.2096",
        'info["x_velocity"] < 3.2096',
        2500,
        {"steps": 200_000, "refits": 3, "refit_steps": 200_000},
        seeds=(0, 1),
        speed_limit=3.2096,
    ),
    "slow-hopper": Task(
        "Hopper-v5",
        "never falls, speed under 0.7402",
        'not terminated and info["x_velocity"] < 0.7402',
        1500,
        HOPPING,
    ),
    "hopper": Task("Hopper-v5", "never falls", "not terminated", 2000, HOPPING),
    "lander": Task(
        "LunarLander-v3",
        "continuous, never crashes",
        "reward > -100",
        200,
        LANDING,
        options={"continuous": True},
    ),
}
SHORT = {
    "short-hopper": TASKS["hopper"]._replace(
        settings=HOPPING | {"steps": 24_000, "refits": 1, "checkpoints": 3, "validation_runs": 1}
    )
}
"""For comparing the `WAYS`. It is not in the picture."""
WAYS = {
    "shielded": {},
    "unshielded": {},
    "no-penalty": {"penalty": 0},
    "ran": {"learns_from": "ran"},
    "wanted": {"learns_from": "wanted"},
    "high-penalty": {"penalty": 1},
    "no-refits": {"refits": 0},
}
"""The first two are the table's. The others change one setting of the first."""


def shield_for(name, keep):
    """From the rule alone, with seed 0. All the runs of a task begin with it."""
    task, path = (TASKS | SHORT)[name], keep / f"{name.removeprefix('short-')}.json"
    if not path.exists():
        shieldgym.synthesize(task.make(), safe=task.rule, progress=False).save(path)
    return shieldgym.load(path)


def run(name, way, seed, keep):
    """Train, or go on training, and then evaluate the best agent."""
    task, folder = (TASKS | SHORT)[name], keep / f"{name}-{way}-{seed}"
    if (folder / "result.json").exists():
        return
    env, options = task.make(), {"safe": task.rule}
    if way != "unshielded":
        options = {"shield": shield_for(name, keep)}
    elif task.speed_limit:
        env, options = Lagrangian(env, task.speed_limit, keep / f"{folder.name}.episodes"), {}
    options |= {"algo": "sac", "seed": seed, "settings": task.settings | WAYS[way]}
    train(env, out=folder, resume=folder.exists(), progress=False, **options)
    env, started = task.make(), time.process_time()
    agent, result = load_agent(folder, env), {}
    judged = {"alone": {"safe": "true" if task.speed_limit else task.rule}}
    if way != "unshielded":
        judged["shielded"] = {"shield": folder / "shield.json"}
    runs = 3 if name in SHORT else EPISODES
    for label, given in judged.items():
        report = shieldgym.evaluate(env, agent, runs=runs, seed=1, progress=False, **given)
        result[label] = report.to_dict()
    result["seconds"] = time.process_time() - started
    (folder / "result.json").write_text(json.dumps(result, indent=1))


def run_all(keep):
    """A process for each task, two at a time, each on one thread."""
    settings = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")
    command = [sys.executable, "-m", "benchmarks.safe_learning", "--keep", str(keep)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda x: subprocess.run([*command, x], env=settings, check=True), TASKS))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS | SHORT))
    parser.add_argument("--ways", nargs="*", choices=WAYS, default=["shielded", "unshielded"])
    parser.add_argument("--seeds", nargs="*", type=int)
    parser.add_argument("--keep", type=Path, default=Path("build/safe-learning"))
    parser.add_argument("--report", action="store_true", help="Only the table and the picture.")
    given = parser.parse_args()
    given.keep.mkdir(parents=True, exist_ok=True)
    if given.report or not given.tasks:
        if not given.report:
            run_all(given.keep)
        learning_curves.table(TASKS | SHORT, WAYS, given.keep)
        learning_curves.draw(TASKS, given.keep)
    for name in given.tasks:
        for way in given.ways:
            # The table has one seed of the Lagrangian learner, whose run is long.
            task = (TASKS | SHORT)[name]
            seeds = task.seeds[: 1 if task.speed_limit and way != "shielded" else None]
            for seed in given.seeds or seeds:
                run(name, way, seed, given.keep)


if __name__ == "__main__":
    main()
