"""The paper's table 2: the size, time and safety of the four models' shields, beside its own."""

import re
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from shieldgym.adapters.env_names import make_env, short_name
from shieldgym.adapters.layers import Env
from shieldgym.errors import ShieldGymWarning, require_count, unknown
from shieldgym.rollouts.evaluate import evaluate
from shieldgym.runtime.workers import count_workers
from shieldgym.shields.compaction.compact import compact
from shieldgym.shields.grid import GridShield
from shieldgym.synthesis.synthesize import synthesize


class Published(NamedTuple):
    """A row of the table as the paper prints it. It is shown, never used."""

    samples: int
    repeats: int
    synthesis_seconds: float
    cells: int
    reduction_seconds: float
    regions: int


PAPER = {
    "bouncing_ball": Published(3, 1, 218, 1_430_000, 53, 2972),
    "boost_converter": Published(3, 20, 1430, 136_800, 21, 571),
    "random_walk": Published(4, 20, 82, 40_000, 1.5, 60),
    "water_tank": Published(3, 1, 0.1, 168, 0.1, 24),
}
DIFFERENCES = {
    "bouncing_ball": "the paper's model and grid, but it stops below 1 m/s, not 1e-5.",
    "boost_converter": "constants from the authors' earlier models; the paper gives no axes.",
    "random_walk": "constants from the authors' earlier models; the paper gives no axes.",
    "water_tank": "our own constants and axes; the paper gives an outline and the cell count.",
}
WAYS = {
    "paper": ("paper", "caap", "The paper's way: its n and m, random noise, CAAP"),
    "presets": ("default", "best", "Our presets: systematic noise, the default compaction"),
}
HEADER = ("Model", "n", "m", "Cells", "Synthesis", "Reduction", "Regions", "Leaves")
HEADER_OF_RUNS = ("Unsafe runs", "Left safe set")


def reproduce_table2(
    models: Sequence[str] = (), seed: int = 0, runs: int = 10_000
) -> tuple[dict[str, Any], str]:
    """Measure the table for ``models``, or for all four. Returns JSON data and Markdown."""
    require_count("runs", runs)
    envs = dict(map(_open, models or PAPER))
    _warm_up(list(envs.values()))
    data: dict[str, Any] = {"seed": seed, "runs": runs, "cores": count_workers(None)}
    parts = []
    for way, (preset, method, title) in WAYS.items():
        rows = {name: _measure(env, preset, method, seed, runs) for name, env in envs.items()}
        data[way] = rows
        lines = [_cells(name, row) for name, row in rows.items()]
        parts += [f"{title}.", _markdown([(*HEADER, *HEADER_OF_RUNS), *lines])]
    data["published"] = {name: PAPER[name]._asdict() for name in envs}
    data["differences"] = {name: DIFFERENCES[name] for name in envs}
    parts.append(
        "In brackets are the paper's figures. Its times come from another machine, and it saw no\n"
        f"unsafe run in 10,000. Ours are on {data['cores']} cores, without one-off compilation, "
        f"with seed {seed}\nand {runs:,} runs of random allowed actions under each tree."
    )
    parts.append("\n".join(f"- {name}: {DIFFERENCES[name]}" for name in envs))
    return data, "\n\n".join(parts)


def _open(typed: str) -> tuple[str, Env]:
    env = make_env(typed)
    name = short_name(env)
    if name is None or name not in PAPER:
        raise unknown("model of the table", typed, PAPER)
    return name, env


def _warm_up(envs: Sequence[Env]) -> None:
    """Compile or load the kernels on tiny grids, so that the times are of the work alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ShieldGymWarning)  # So coarse a shield may be empty.
        for preset, method, _ in WAYS.values():
            for env in envs:
                model: Any = env.unwrapped
                coarse = re.sub(r":\d+", ":4", model.presets[preset].grid)
                synthesize(env, coarse, preset=preset, certified=False, progress=False)
            compact(synthesize(make_env("water_tank"), progress=False), method=method)


def _measure(env: Env, preset: str, method: str, seed: int, runs: int) -> dict[str, Any]:
    started = time.perf_counter()
    shield = synthesize(env, preset=preset, certified=False, seed=seed)
    synthesized = time.perf_counter()
    tree = compact(shield, method=method, seed=seed, progress=True)
    reduced = time.perf_counter()
    result = evaluate(env, shield=tree, runs=runs, seed=seed)
    assert isinstance(shield, GridShield)
    settings = shield.provenance["settings"]
    model: Any = env.unwrapped
    swept = settings["noise"] == "systematic" and bool(model.disturbances)
    return {
        "samples": settings["samples"],
        "repeats": None if swept else settings["repeats"],
        "cells": shield.n_cells,
        "synthesis_seconds": synthesized - started,
        "reduction_seconds": reduced - synthesized,
        "regions": tree.provenance["compaction"]["regions"],
        "leaves": tree.n_leaves,
        "unsafe_runs": result.unsafe_runs,
        "unsafe_interval": result.unsafe_interval,
        "left_safe_set_runs": result.left_safe_set_runs,
    }


def _cells(name: str, row: dict[str, Any]) -> tuple[str, ...]:
    paper = PAPER[name]
    return (
        name,
        str(row["samples"]),
        str(row["repeats"] or "swept"),
        f"{row['cells']:,} ({paper.cells:,})",
        f"{_seconds(row['synthesis_seconds'])} s ({paper.synthesis_seconds:,} s)",
        f"{_seconds(row['reduction_seconds'])} s ({paper.reduction_seconds:,} s)",
        f"{row['regions']:,} ({paper.regions:,})",
        *(f"{row[key]:,}" for key in ("leaves", "unsafe_runs", "left_safe_set_runs")),
    )


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _markdown(rows: Sequence[Sequence[str]]) -> str:
    """A table that reads well both in a terminal and in the docs."""
    first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
    header, *body = ([name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in rows)
    rule = ["-" * first, *("-" * (width - 1) + ":" for width in widths)]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *body))
