"""Installs the packages, and measures each case in a process of its own.

Each row is saved as soon as it is known, and a case that has one is skipped. Name cases to measure
them again. ``--bare`` only runs the agents with no shield.
"""

import contextlib
import copy
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.published.cases import CASES, Case

ROOT = Path(__file__).parents[2]
PACKAGES, RESULTS = ROOT / "build" / "published", ROOT / "build" / "published-results"
MOST_SECONDS = 900


def install() -> None:
    wanted, done = Path(__file__).with_name("requirements.txt"), PACKAGES / "requirements.txt"
    if not done.exists() or done.read_text() != wanted.read_text():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        subprocess.run([*pip, "--target", str(PACKAGES), "-r", str(wanted)], check=True)
        done.write_text(wanted.read_text())


def play(case: Case, shield: Any, agent: str, episodes: int) -> tuple[int, int, int]:
    """The unsafe episodes, the actions that the shield changed, and all actions."""
    own = case.make()
    core, space = own.unwrapped, copy.deepcopy(own.action_space)
    env = own if shield is None else shieldgym.ShieldWrapper(own, shield)
    joint = isinstance(space, gym.spaces.MultiDiscrete) and env.action_space != space
    space.seed(0)
    failures = changed = steps = 0
    for episode in range(episodes):
        np.random.seed(episode)
        seen, fixed = env.reset(seed=10_000 + episode)[0], stubborn_action(space, episode)
        for _ in range(case.steps):
            action = copy.copy(fixed) if agent == "stubborn" else space.sample()
            action = case.sensible(core, seen) if agent == "sensible" else action
            action = np.ravel_multi_index(action, space.nvec) if joint else action
            seen, reward, ended, cut, info = env.step(action)
            steps, changed = steps + 1, changed + bool(info.get("shield_intervened"))
            failures += (failed := bool(case.unsafe(core, seen, reward, ended, info)))
            if failed or ended or cut:
                break
    return failures, changed, steps


def stubborn_action(space: Any, episode: int) -> Any:
    """Each action in turn; or the two far corners of a box, and then random ones."""
    if isinstance(space, gym.spaces.Discrete):
        return int(space.start + episode % space.n)
    is_corner = isinstance(space, gym.spaces.Box) and episode < 2
    return (space.high, space.low)[episode] if is_corner else space.sample()


def measure(name: str, bare: bool) -> None:
    case, row = CASES[name], dict[str, Any]()

    def note(**facts: Any) -> None:
        row.update(facts)
        (RESULTS / f"{name}.json").write_text(json.dumps(row))

    def failures(shield: Any) -> int:
        return sum(play(case, shield, agent, case.episodes)[0] for agent in ("random", "stubborn"))

    few = max(case.episodes // 4, 1)
    note(without=failures(None), sensible_without=play(case, None, "sensible", few)[0])
    if bare:
        return
    env, began, used = case.make(), time.perf_counter(), time.process_time()
    try:
        shield = shieldgym.synthesize(env, safe=case.safe)
    except shieldgym.ShieldGymError as error:
        note(message=str(error), seconds=time.perf_counter() - began)
        return
    seconds, cpu = time.perf_counter() - began, time.process_time() - used
    note(kind=shield.provenance["method"], seconds=seconds, cpu_seconds=cpu)
    note(failures=failures(shield))
    failed, changed, steps = play(case, shield, "sensible", few)
    note(sensible_failures=failed, changed=changed / steps)


def table() -> None:
    titles = "`safe=`", "Shield", "CPU seconds", "Failures without", "With", "Changed"
    print(f"| Environment | Package | {' | '.join(titles)} |")
    print("|---|---|---|---|--:|--:|--:|--:|")
    for name, case in CASES.items():
        path = RESULTS / f"{name}.json"
        row = json.loads(path.read_text()) if path.exists() else {}
        cells = [
            f"{row['cpu_seconds']:.0f}" if "cpu_seconds" in row else "",
            f"{row.get('without', '')} of {2 * case.episodes}",
            row.get("failures", ""),
            f"{row['changed']:.1%}" if "changed" in row else "",
        ]
        parts = name, case.package, f"`{case.safe}`", row.get("kind", "none"), *cells
        print(f"| {' | '.join(map(str, parts))} |")


def main(words: list[str]) -> None:
    names, bare = [word for word in words if not word.startswith("--")], "--bare" in words
    if "--here" in words:
        measure(names[0], bare)
        return
    install()
    RESULTS.mkdir(exist_ok=True)
    variables = os.environ | {"PYTHONPATH": str(PACKAGES), "MPLBACKEND": "Agg"}
    for name in names or [name for name in CASES if not (RESULTS / f"{name}.json").exists()]:
        command = [sys.executable, "-m", "benchmarks.published", "--here", name, *["--bare"] * bare]
        with (
            (RESULTS / f"{name}.log").open("w") as log,
            contextlib.suppress(subprocess.TimeoutExpired),
        ):
            subprocess.run(command, env=variables, stdout=log, stderr=log, timeout=MOST_SECONDS)
    table()


if __name__ == "__main__":
    main(sys.argv[1:])
