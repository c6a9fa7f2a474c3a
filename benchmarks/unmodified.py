"""One-line shields for unmodified environments: ``python -m benchmarks.unmodified``.

No grid is given. `verify` then steps each environment's real code.
"""

import time
import warnings

import gymnasium as gym

import shieldgym
from examples.own_environment import Cart

CASES = [
    ("CartPole-v1", "abs(s2) < 0.2"),
    ("MountainCar-v0", "s0 > -1.15"),
    ("MountainCarContinuous-v0", "s0 > -1.15"),
    ("Pendulum-v1", "abs(s1) < 7"),
    ("The tutorial's cart", "0 < x < 10"),
    ("uppaal_gym:BouncingBall-v0", "reward > -1000"),
    ("uppaal_gym:RandomWalk-v0", "t < 1"),
    ("uppaal_gym:CruiseControl-v0", "distance > 0"),
]


def main():
    warnings.simplefilter("error", shieldgym.ShieldGymWarning)
    print("| Environment | `safe` | Cells | CPU seconds | Kind | Leaks in 10^6 real steps |")
    print("|---|---|--:|--:|---|--:|")
    for name, safe in CASES:
        env, started = gym.make(name) if "-v" in name else Cart(), time.process_time()
        shield = shieldgym.synthesize(env, safe=safe, progress=False)
        seconds = time.process_time() - started
        search = shieldgym.verify(shield, env, budget=10**6, progress=False)
        assert not search.findings
        print(
            f"| {name} | `{safe}` | {shield.n_cells:,} | {seconds:.1f} | "
            f"{shield.provenance['method']} | {search.leaks} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
