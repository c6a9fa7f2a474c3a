"""Speed and memory of compiled synthesis."""

import statistics
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.measuring import in_fresh_process, in_turns, ratios, show
from shieldgym.adapters.env_names import make_env
from shieldgym.models.noise import draw

QUERY_SIMULATIONS = 715_000 * 9 * 2
"""The cells in the air, their samples and the actions."""
BATCH = 2**15
PRESETS = [("bouncing_ball", "closed")] + [
    (name, "default") for name in ("bouncing_ball", "boost_converter", "random_walk", "water_tank")
]


def paper_query(env, scale=1.0, **options):
    """The paper's ball query, with ``scale`` times the cells."""
    side = scale**0.5
    grid = f"v[-13,13]:{round(1300 * side)}, p[0,11]:{round(550 * side)}, location"
    return shieldgym.synthesize(env, grid, preset="paper", check=False, progress=False, **options)


def random_states(model, count):
    """``(k, count)`` states spread over a model's usual ranges, and not in a final location."""
    rng = np.random.default_rng(0)
    rows = [rng.uniform(v.low, v.high, count) * (not v.labels) for v in model.variables]
    return np.array(
        [np.floor(r) if v.discrete else r for r, v in zip(rows, model.variables, strict=True)]
    )


def bare_simulations(model, count, threads):
    """A job that runs the compiled step function ``count`` times, and nothing else."""
    states, constants = random_states(model, BATCH), tuple(model.constants)
    noise = draw(model.disturbances, np.random.default_rng(0), BATCH)

    def share(_):
        successors, used = np.empty_like(states), np.empty(BATCH, np.uint32)
        for batch in range(count // BATCH // threads):
            model.kernels.advance(states, batch % 2, noise, constants, successors, used)

    def job():
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(share, range(threads)))

    return job


def against_python():
    env, calls = make_env("bouncing_ball"), 200_000
    theirs = gym.make("uppaal_gym:BouncingBall-v0", ts_size=0.1).unwrapped
    # Python floats are the input on which `step_from` is fastest.
    states = [(p, v) for v, p, _ in random_states(env.unwrapped, calls).T.tolist()]

    def step_from():
        for i, state in enumerate(states):
            theirs.step_from(state, i % 2)

    bare = bare_simulations(env.unwrapped, QUERY_SIMULATIONS, 2)
    python, ours, floor = in_turns(step_from, lambda: paper_query(env, workers=2), bare, rounds=21)
    show("Paper's ball query, warm, two threads: seconds", ours)
    scale = QUERY_SIMULATIONS / calls
    show(
        "  times faster than its simulations as step_from calls",
        ratios(python, ours, scale),
        ">= 200",
    )
    show("  times slower than the bare compiled simulations", ratios(ours, floor))


def two_threads():
    for name, count, rounds in (("bouncing_ball", 10**8, 21), ("boost_converter", 2 * 10**7, 5)):
        env = make_env(name)

        def synthesis(workers, env=env):
            return lambda: shieldgym.synthesize(
                env, preset="paper", workers=workers, check=False, progress=False
            )

        bare = [bare_simulations(env.unwrapped, count, threads) for threads in (1, 2)]
        one, two, bare_one, bare_two = in_turns(synthesis(1), synthesis(2), *bare, rounds=rounds)
        gain, bare_gain = ratios(one, two), ratios(bare_one, bare_two)
        show(f"Two threads on {name}: gain", gain)
        show("  as a share of the bare simulations' gain", ratios(gain, bare_gain), ">= 0.85")


def fused_path():
    env = make_env("bouncing_ball")

    def general():
        with mock.patch("shieldgym.grids.sampling.fused.plan_for", return_value=None):
            paper_query(env)

    slow, fast = in_turns(general, lambda: paper_query(env), rounds=11)
    show(
        "Paper's ball query: time without the fused kernel over with it",
        ratios(slow, fast),
        "> 1.1",
    )


def measured_alone(scale):
    """Seconds, the process's peak bytes, and how far above its warm start that peak is."""
    return in_fresh_process(f"""
import json, resource, time, warnings, psutil
from benchmarks.synthesis import make_env, paper_query
env = make_env("bouncing_ball")
with warnings.catch_warnings(action="ignore"):
    paper_query(env, 0.001)
before, started = psutil.Process().memory_info().rss, time.perf_counter()
paper_query(env, {scale})
seconds = time.perf_counter() - started
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(json.dumps([seconds, peak, peak - before]))
""")


def scaling():
    small, large = (np.array([measured_alone(scale) for _ in range(3)]).T for scale in (1, 10))
    show("Paper's ball query: peak memory of the process, MB", small[1] / 1e6, "< 500")
    show("Ten times the cells: time", large[0] / small[0], "<= 12")
    show("  peak memory of the process", large[1] / small[1], "<= 12")
    show("  peak memory above the warm start", large[2] / small[2], "<= 12")
    seconds, peak, _ = measured_alone(100)
    show("143,000,000 cells: peak memory of the process, GiB", [peak / 2**30], "<= 8")
    show("  seconds", [seconds])
    show("  time over that of 14,300,000 cells", [seconds / statistics.median(large[0])])


def a_billion_cells():
    seconds, peak = in_fresh_process("""
import json, resource, time
from benchmarks.jobs import converter
converter(100)()
started = time.perf_counter()
converter(31_623, workers=None)()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(json.dumps([time.perf_counter() - started, peak]))
""")
    show("A converter certified on 10^9 cells: seconds", [seconds])
    show("  peak memory of the process, GiB", [peak / 2**30], "<= 8")


def reality_check():
    def synthesis(env, check, **options):
        return lambda: shieldgym.synthesize(env, check=check, progress=False, **options)

    for name, preset in PRESETS:
        env = make_env(name)
        jobs = (synthesis(env, check, preset=preset) for check in (False, True))
        without, checked = in_turns(*jobs, rounds=9)
        added = [ratio - 1 for ratio in ratios(checked, without)]
        show(f"Reality check of {name}, {preset}: share added", added, "< 0.2")
        show("  seconds added", [a - b for a, b in zip(checked, without, strict=True)])
    pole = {"grid": "s2[-0.2,0.2]:100, s3[-3,3]:100", "safe": "abs(s2) < 0.2"}
    env = gym.make("CartPole-v1")
    jobs = (synthesis(env, check, out_of_bounds="unsafe", **pole) for check in (False, True))
    without, checked = in_turns(*jobs)
    added = [a - b for a, b in zip(checked, without, strict=True)]
    show("Reality check of CartPole's pole: seconds added", added, "<= 1")


def rule_over_time():
    env = make_env("bouncing_ball")

    def synthesis(safe):
        return lambda: shieldgym.synthesize(env, safe=safe, certified=True, progress=False)

    rule = "location != Stop and (action == hit implies not once(prev(action == hit), 2))"
    plain, ruled = in_turns(synthesis(None), synthesis(rule))
    show("Certified ball, no two hits in 3 steps: time over plain", ratios(ruled, plain), "< 3")


def main():
    warnings.simplefilter("error", shieldgym.ShieldGymWarning)
    # First, while this process is small: a child's peak memory starts at its parent's size.
    scaling()
    a_billion_cells()
    against_python()
    fused_path()
    two_threads()
    reality_check()
    rule_over_time()


if __name__ == "__main__":
    main()
