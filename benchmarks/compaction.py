"""Sizes and speed of compaction: python -m benchmarks.compaction [DATA]

DATA is a folder with the four shields of the CAAP authors (github.com/andreashhpetersen/caap-tcs),
named as in AUTHORS. Without it, only our own models are measured.
"""

import statistics
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.tree import DecisionTreeClassifier

import shieldgym
from benchmarks.measuring import in_turns, ratios, show
from shieldgym import GridShield
from shieldgym.adapters.env_names import make_env
from shieldgym.scripts.console import aligned
from shieldgym.shields.compaction.explicit_bounds import with_bounds_tests

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# The leaves of the authors' CAAP, and our target for `best`.
AUTHORS = {
    "random_walk": (44, 35),
    "bouncing_ball": (1721, 1400),
    "oil_pump": (5859, 3400),
    "boost_converter": (7600, 6600),
}
# A model, a preset, and the paper's reduced size.
PAPER = [
    ("bouncing_ball", "paper", 2972),
    ("bouncing_ball", "default", 2972),
    ("bouncing_ball", "energy", 79),
    ("boost_converter", "default", 571),
    ("random_walk", "default", 60),
    ("water_tank", "default", 24),
]
TEN_TIMES_THE_BALL = "v[-13,13]:4111, p[0,11]:1739, location"

compact = partial(shieldgym.compact, progress=False)
synthesize = partial(shieldgym.synthesize, check=False, progress=False)


def sizes(name: str, shield: GridShield) -> list[object]:
    tree = compact(shield)
    record = tree.provenance["compaction"]
    leaves = f"{tree.n_leaves}{' (minimal)' * record['minimal']}"
    return [name, shield.n_cells, record["regions"], record["caap_leaves"], leaves, tree.depth]


def cell_indices(shield: GridShield) -> np.ndarray:
    return np.indices(shield.labels.shape, np.float32).reshape(shield.labels.ndim, -1).T.copy()


def our_models() -> None:
    rows: list[list[object]] = [
        ["", "cells", "regions", "caap", "best", "depth", "best with bounds tests", "paper"]
    ]
    for model, preset, paper in PAPER:
        shield = synthesize(make_env(model), preset=preset)
        whole = compact(with_bounds_tests(compact(shield)))
        leaves = f"{whole.n_leaves}{' (minimal)' * whole.provenance['compaction']['minimal']}"
        rows.append([*sizes(f"{model}, {preset}", shield), leaves, paper])
    print(aligned(rows), end="\n\n", flush=True)


def authors_shields(folder: Path) -> None:
    rows: list[list[object]] = [
        ["", "cells", "regions", "caap", "best", "depth", "sklearn", "authors' CAAP", "target"]
    ]
    for name, figures in AUTHORS.items():
        shield = shieldgym.load(folder / f"{name}.zip", outside="unsafe")
        assert isinstance(shield, GridShield)
        row, entropy = (
            sizes(name, shield),
            DecisionTreeClassifier(criterion="entropy", random_state=0),
        )
        theirs, caap, best = in_turns(
            partial(entropy.fit, cell_indices(shield), shield.labels.ravel()),
            partial(compact, shield, method="caap"),
            partial(compact, shield),
            rounds=3,
            warm=False,
        )
        for method, times, target in (("caap", caap, "<= 3"), ("best", best, "<= 10")):
            title = f"{name}: {method} ({statistics.median(times):.2g} s) / scikit-learn's fit"
            show(title, ratios(times, theirs), target)
        rows.append([*row, entropy.get_n_leaves(), *figures])
    print("", aligned(rows), sep="\n", end="\n\n", flush=True)


def peak_bytes(shield: GridShield, method: str) -> int:
    """The most that a compaction holds at once, its kernels' arrays and its input included."""
    tracemalloc.start()
    compact(shield, method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak + shield.labels.nbytes


def scaling(ball: GridShield) -> None:
    finer = synthesize(make_env("bouncing_ball"), TEN_TIMES_THE_BALL, preset="paper")
    for method in ("caap", "best"):
        jobs = [partial(compact, shield, method=method) for shield in (ball, finer)]
        small, large = in_turns(*jobs, rounds=3, warm=False)
        title = f"{method}, ten times the ball's cells"
        seconds = f"{statistics.median(small):.2g} s to {statistics.median(large):.2g} s"
        show(f"{title}: time ({seconds})", ratios(large, small), "<= 12")
        few, many = peak_bytes(ball, method), peak_bytes(finer, method)
        show(f"{title}: memory ({few / 1e6:.0f} MB to {many / 1e6:.0f} MB)", [many / few], "<= 12")


def look_up(ball: GridShield) -> None:
    tree, (low, high) = compact(ball), ball.spec.grid.table[:, :2].T
    centres = low + (cell_indices(ball) + 0.5) * ball.spec.grid.table[:, 2]
    entropy = DecisionTreeClassifier(criterion="entropy", random_state=0)
    entropy.fit(centres, ball.labels.ravel())
    states = np.random.default_rng(0).uniform(low, high, (1_000_000, len(low)))
    states[:, -1] = 0  # A ball that has stopped is decided by one test.
    theirs, ours = in_turns(partial(entropy.predict, states), partial(tree.mask, states), rounds=7)
    title = f"1,000,000 states: scikit-learn's predict / mask ({statistics.median(ours):.2g} s)"
    show(title, ratios(theirs, ours), "> 1")


def main(data: Path = DATA) -> None:
    our_models()
    if all((data / f"{name}.zip").is_file() for name in AUTHORS):
        authors_shields(data)
    else:
        print(f"The CAAP authors' shields are not in {data}; skipped.\n")
    ball = synthesize(make_env("bouncing_ball"), preset="paper")
    scaling(ball)
    look_up(ball)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
