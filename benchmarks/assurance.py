"""How sampled, refined and certified shields stand up to `verify` and to runs."""

import time

import shieldgym
from shieldgym.adapters.env_names import make_env

BALL_SHIELDS = {
    "sampled, the paper's way": {"preset": "paper"},
    "sampled, with swept noise": {"certified": False},
    "refined from the paper's way": {"preset": "paper", "refine": True},
    "certified": {"certified": True},
}


def row(name, title, options, runs):
    env, started = make_env(name), time.perf_counter()
    shield = shieldgym.synthesize(env, check=False, progress=False, **options)
    seconds = time.perf_counter() - started
    budget = 10**8 if options.get("certified") else 10**7
    search = shieldgym.verify(shield, env, budget=budget, seed=1, progress=False)
    result = shieldgym.evaluate(env, "first", shield=shield, runs=runs, workers=2, progress=False)
    cells = shield.n_cells - shield.counts()["nothing"]
    print(
        f"| `{name}` | {title} | {seconds:.1f} | {cells:,} | {search.leaks:,} in "
        f"{search.transitions:,} | {result.left_safe_set_runs:,} | {result.unsafe_runs:,} |",
        flush=True,
    )


def main(runs=100_000):
    shieldgym.synthesize(make_env("bouncing_ball"), certified=True, progress=False)  # Warm up.
    print("| Model | Shield | Seconds | Safe cells | Leaks found | Runs that left | Unsafe runs |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for title, options in BALL_SHIELDS.items():
        row("bouncing_ball", title, options, runs)
    for name in ("boost_converter", "random_walk"):
        row(name, "sampled", {"certified": False}, runs)
        row(name, "certified", {"certified": True}, runs)


if __name__ == "__main__":
    main()
