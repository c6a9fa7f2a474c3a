"""DQN on the slippery 8x8 lake, with and without a bound on risk.

    python -m benchmarks.risk_training [--seeds N] [--out DIR] [--picture FILE]

A finished run in the folder is used again.
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import shieldgym
from shieldgym.agents import load_agent, train
from shieldgym.models import palette
from shieldgym.plots.figures import save_figure

SAFE, RISK, RUNS = "not (terminated and reward == 0)", 0.01, 2000
SETTINGS = {"steps": 200_000, "layers": [64], "validation_runs": 100}


def lake() -> gym.Env:
    return gym.make("FrozenLake8x8-v1")


def learn(shield: shieldgym.Shield | None, seed: int, out: Path) -> np.ndarray:
    """Train, print the figures of the agent that was kept, and return the run's curve."""
    name = "plain" if shield is None else shield.document()["sha256"][:8]
    folder, env = out / f"lake-{name}-{seed}", lake()
    options = {"safe": SAFE, "seed": seed, "progress": False}
    begun = (folder / "config.json").exists()
    run = train(env, shield, settings=SETTINGS, out=folder, resume=begun, **options)
    result = shieldgym.evaluate(env, load_agent(folder, env), shield=shield, runs=RUNS, **options)
    print(
        f"{'No shield' if shield is None else 'Shield'}, seed {seed}: {run.unsafe_episodes:,} of "
        f"{run.episodes:,} training episodes failed. Then return {-result.cost_mean:.3f}, and "
        f"{result.unsafe_runs:,} of {RUNS:,} runs failed.",
        flush=True,
    )
    return np.genfromtxt(folder / "curve.csv", delimiter=",", names=True)


def draw(plain: list[np.ndarray], shielded: list[np.ndarray], picture: Path) -> None:
    """A line for each seed."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    failures, returns = figure.subplots(1, 2, sharex=True)
    kinds = (plain, palette.VERMILION, "no shield"), (shielded, palette.BLUE, f"risk={RISK}")
    for curves, colour, label in kinds:
        for curve in curves:
            style = {"color": colour, "lw": 1.2, "label": label if curve is curves[0] else None}
            failures.plot(curve["step"], curve["unsafe_episodes"], **style)
            returns.plot(curve["step"], -curve["cost"], **style)
    failures.set_title("Training episodes that ended in a hole", size="medium")
    returns.set_title("Return: the chance of reaching the goal", size="medium")
    failures.legend(fontsize="small")
    for panel in (failures, returns):
        panel.set_xlabel("environment steps")
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.grid(color=palette.LIGHT, lw=0.6)
        panel.spines[["top", "right"]].set_visible(False)
    save_figure(figure, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--picture", type=Path, help="default: lake-training.png in the folder")
    arguments = parser.parse_args()
    shield = shieldgym.synthesize(lake(), safe=SAFE, risk=RISK, progress=False)
    pairs = [
        [learn(used, seed, arguments.out) for used in (None, shield)]
        for seed in range(arguments.seeds)
    ]
    plain, shielded = map(list, zip(*pairs, strict=True))
    draw(plain, shielded, arguments.picture or arguments.out / "lake-training.png")


if __name__ == "__main__":
    main()
