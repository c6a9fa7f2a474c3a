"""What shieldgym adds to plain Python: hooks, the wrapper and the start of the command."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.measuring import in_turns, ratios, show
from examples.own_environment import Cart

SAMPLES, ACTIONS = 9, 3


def bare_calls(cells):
    """As many hook calls as a synthesis on this many cells makes."""
    hook = Cart().simulate_from
    states = list(np.random.default_rng(0).uniform(0, 4, (SAMPLES * 100, 2)))
    for _ in range(cells // 100):
        for action in range(ACTIONS):
            for state in states:
                hook(state, action)


def hook_synthesis(side, workers):
    grid = f"x[0,10]:{side}, v[-4,4]:{side}"
    options = {"safe": "0 <= x <= 10", "out_of_bounds": "unsafe", "progress": False}
    options |= {"noise": "random", "check": False}  # The hook is called, and not traced.
    return lambda: shieldgym.synthesize(Cart(), grid, workers=workers, **options)


def plain_hooks():
    bare, ours = in_turns(lambda: bare_calls(150**2), hook_synthesis(150, 1), rounds=3)
    show("Plain hook, one worker: time over the bare hook calls", ratios(ours, bare), "<= 1.3")

    side = 500  # Long enough that starting the workers, about a second, is a small part.

    def bare_on_two():
        with ProcessPoolExecutor(2) as pool:
            list(pool.map(bare_calls, [side**2 // 2] * 2))

    jobs = (
        lambda: bare_calls(side**2),
        bare_on_two,
        hook_synthesis(side, 1),
        hook_synthesis(side, 2),
    )
    bare_one, bare_two, one, two = in_turns(*jobs, rounds=3, warm=False)
    show("Plain hook, two workers: seconds", two)
    gain = ratios(one, two)
    show("  gain", gain)
    show("  as a share of the bare calls' gain", ratios(gain, ratios(bare_one, bare_two)), ">= 0.9")


def wrapper():
    shield = shieldgym.synthesize(
        gym.make("CartPole-v1"),
        "theta[-0.2,0.2]:100, dtheta[-3,3]:100",
        variables="x, dx, theta, dtheta",
        safe="abs(theta) < 0.2",
        out_of_bounds="unsafe",
        progress=False,
    )
    # Both sides replay the same safe episodes, so they do the same physics and the same resets.
    env, rng, episodes = (
        shieldgym.ShieldWrapper(gym.make("CartPole-v1"), shield),
        np.random.default_rng(0),
        [],
    )
    for seed in range(100):
        env.reset(seed=seed)
        episodes.append([])
        while True:
            episodes[-1].append(int(rng.choice(np.flatnonzero(env.action_masks()))))
            if any(env.step(episodes[-1][-1])[2:4]):
                break

    def replay(env):
        def job():
            for seed, actions in enumerate(episodes):
                env.reset(seed=seed)
                for action in actions:
                    env.step(action)

        return job

    wrapped = [
        shieldgym.ShieldWrapper(gym.make("CartPole-v1"), s)
        for s in (shield, shieldgym.compact(shield))
    ]
    plain, grid, tree = in_turns(*map(replay, [gym.make("CartPole-v1"), *wrapped]), rounds=21)
    for kind, times in (("grid", grid), ("tree", tree)):
        added = [ratio - 1 for ratio in ratios(times, plain)]
        show(f"ShieldWrapper with a {kind}: share added to a CartPole step", added, "<= 0.25")


def start_up():
    def command(*words):
        return lambda: subprocess.run(words, check=True, stdout=subprocess.DEVNULL)

    ours = command(str(Path(sys.executable).with_name("shieldgym")), "--help")
    helping, importing = in_turns(
        ours, command(sys.executable, "-c", "import gymnasium"), rounds=11
    )
    show("shieldgym --help: time over importing gymnasium", ratios(helping, importing), "<= 2")


def main():
    wrapper()
    start_up()
    plain_hooks()


if __name__ == "__main__":
    main()
