"""What the default recipes learn, against the paper and dynamic programming.

    python -m benchmarks.learning [MODEL ...] [--algos dqn ppo dp] [--seeds N] [--out DIR]

Each model learns under the compacted shield of its default preset, and the ball under the preset
``closed``, as in ``make demo``. It takes about 12 minutes of CPU. A finished run in the folder is
used again, and an unfinished one goes on, as long as its recipe and its shield have not changed.
"""

import argparse
import hashlib
import json
import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import shieldgym
from benchmarks.measuring import in_turns, ratios, show
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import MaskableDQN, Run, load_agent, train
from shieldgym.agents.networks import one_thread
from shieldgym.agents.recipes import recipe_for
from shieldgym.registration import BUILT_IN

ALGORITHMS = ("dp", "dqn", "ppo")
PRESETS = {"bouncing_ball": "closed"}
BALL_SEEDS = 3
RUNS = 10_000
OUT = Path("runs/benchmark")


class Outcome(NamedTuple):
    run: Run
    evaluation: shieldgym.Evaluation


def learn(model: str, shield: shieldgym.Shield, algo: str, seed: int, out: Path) -> Outcome:
    """Train by the default recipe, and evaluate on runs that training never met."""
    made_from = json.dumps([recipe_for(model, algo, {}), shield.document()["sha256"]])
    folder = out / f"{model}-{algo}-{seed}-{hashlib.sha256(made_from.encode()).hexdigest()[:8]}"
    env, begun = make_env(model), (folder / "config.json").exists()
    run = train(env, shield, algo=algo, seed=seed, out=folder, resume=begun, progress=False)
    agent = load_agent(folder, env)
    result = shieldgym.evaluate(env, agent, shield=shield, runs=RUNS, progress=False)
    margin = result.cost_interval[1] - result.cost_mean
    print(
        f"{model} {algo} seed {seed}: cost {result.cost_mean:.3f} +/- {margin:.3f}, "
        f"{result.unsafe_runs} of {RUNS:,} runs unsafe, {result.left_bounds_runs} left the bounds; "
        f"training: {run.unsafe_episodes} of {run.episodes:,} episodes unsafe, "
        f"{run.cpu_seconds:.0f} s of CPU",
        flush=True,
    )
    return Outcome(run, result)


def costs(model: str, algos: Sequence[str], ball_seeds: int, out: Path) -> None:
    """One model's figures, each beside its target."""
    grid = shieldgym.synthesize(make_env(model), preset=PRESETS.get(model), progress=False)
    shield = shieldgym.compact(grid)
    print(f"{model}: the shield is {shield.provenance['method']}", flush=True)
    is_ball, baseline = model == "bouncing_ball", None
    for algo in sorted(algos, key=ALGORITHMS.index):
        seeds = range(ball_seeds) if is_ball and algo != "dp" else [0]
        outcomes = [learn(model, shield, algo, seed, out) for seed in seeds]
        found, title = [outcome.evaluation.cost_mean for outcome in outcomes], f"{model} {algo}"
        if algo == "dp":
            baseline = statistics.median(found)
            continue
        if is_ball:
            show(f"{title}: cost", found, "at most 34.0, and none above 34.6")
            show(f"{title}: CPU seconds", [o.run.cpu_seconds for o in outcomes], "at most 180")
        elif baseline is not None:
            show(f"{title}: % above dp", [100 * (found[0] / baseline - 1)], "at most 3")
        unsafe = sum(outcome.run.unsafe_episodes for outcome in outcomes)
        show(f"{title}: unsafe training episodes", [unsafe], "0")


def evaluation_speed() -> None:
    """`evaluate` against sb3-contrib's ``evaluate_policy``, with one network, an episode each."""
    env, ours, theirs = make_env("bouncing_ball"), 2500, 2
    shield = shieldgym.compact(shieldgym.synthesize(env, progress=False))
    with tempfile.TemporaryDirectory() as folder, one_thread():
        # A network runs equally fast however well it was trained. Without the aid, ours is asked
        # wherever the shield leaves a choice.
        settings = {"checkpoints": 1, "validation_runs": 2, "futile": False}
        train(env, shield, steps=30_000, out=folder, settings=settings, progress=False)
        agent, model = load_agent(folder, env), MaskableDQN.load(Path(folder) / "agent.zip")
        single = Monitor(shieldgym.ShieldWrapper(env, shield))
        slow, fast = in_turns(
            lambda: evaluate_policy(model, single, n_eval_episodes=theirs),
            lambda: shieldgym.evaluate(env, agent, shield=shield, runs=ours, progress=False),
            rounds=3,
        )
    title = "evaluate with an agent: times faster than evaluate_policy"
    show(title, ratios(slow, fast, ours / theirs), "at least 50")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(BUILT_IN)}")
    parser.add_argument("--algos", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--seeds", type=int, default=BALL_SEEDS, help="for the ball")
    parser.add_argument("--out", type=Path, default=OUT)
    arguments = parser.parse_args()
    for model in set(arguments.models) - set(BUILT_IN):
        parser.error(f"unknown model {model!r}")
    for model in arguments.models or BUILT_IN:
        costs(model, arguments.algos, arguments.seeds, arguments.out)
    if not arguments.models:
        evaluation_speed()


if __name__ == "__main__":
    main()
