"""The paper's complete run of the bouncing ball: queries 1 to 12, and its three plots."""

import sys
from pathlib import Path
from typing import Any

from shieldgym import Evaluation, compact, evaluate, load, synthesize
from shieldgym.adapters.env_names import make_env
from shieldgym.agents import load_agent, train
from shieldgym.agents.folder import create
from shieldgym.errors import require_count
from shieldgym.plots.timeline import plot_traces
from shieldgym.rollouts.traces import Trace, simulate
from shieldgym.scripts.console import aligned
from shieldgym.shields.grid import GridShield

COST_RUNS = 100
"""Queries 3 and 11 fix their number of runs."""
UNSHIELDED_STEPS = 100_000
"""Never hitting is learned at once, so query 1 needs few of the recipe's steps."""

# Each query in short, and the paper's result.
PAPER = (
    ("strategy efficient = minE(c)", "done"),
    ("simulate {p, v} under efficient", "done"),
    ("E(max: c) under efficient", "about 0"),
    ("Pr(<> Stop) under efficient", "[0.9995, 1]"),
    ("strategy shield = acontrol: A[] !Stop", "done"),
    ("saveStrategy(shield)", "done"),
    ("strategy compact_shield = loadStrategy", "done"),
    ("simulate {p, v} under compact_shield", "done"),
    ("strategy shielded_efficient = minE(c)", "done"),
    ("simulate {p, v} under shielded_efficient", "done"),
    ("E(max: c) under shielded_efficient", "34.6 +/- 0.6"),
    ("Pr(<> Stop) under shielded_efficient", "[0, 0.00053]"),
)


def reproduce_queries(
    out: Path, seed: int = 0, runs: int = 10_000, steps: int | None = None
) -> tuple[dict[str, Any], str]:
    """Run the queries in order, writing to the new folder ``out``. Returns JSON data and a table.

    ``runs`` is the size of queries 4 and 12, and ``steps`` the length of training.
    """
    require_count("runs", runs)
    require_count("seed", seed, 0)
    first_steps = UNSHIELDED_STEPS if steps is None else require_count("steps", steps)
    out, env, log = create(out, "queries"), make_env("bouncing_ball"), _Log()

    run = train(env, seed=seed, steps=min(first_steps, UNSHIELDED_STEPS), out=out / "efficient")
    log.add(f"{run.unsafe_episodes:,} unsafe episodes in training", **vars(run))
    agent = load_agent(run.folder, env)
    log.plot(simulate(env, agent, seed=seed), out, "efficient")
    log.cost(evaluate(env, agent, runs=COST_RUNS, seed=seed))
    log.safety(evaluate(env, agent, runs=runs, seed=seed))

    grid = synthesize(env, certified=False, seed=seed)
    assert isinstance(grid, GridShield)
    log.add(f"{grid.n_cells:,} cells", n_cells=grid.n_cells)
    grid.save(out / "shield.json")
    log.add("shield.json", file=out / "shield.json")
    tree = compact(out / "shield.json", seed=seed)
    tree.save(out / "compact.json")
    shield = load(out / "compact.json")
    log.add(
        f"compact.json, {tree.n_leaves:,} leaves", file=out / "compact.json", n_leaves=tree.n_leaves
    )
    log.plot(simulate(env, shield=shield, seed=seed), out, "compact_shield")

    run = train(env, shield, seed=seed, steps=steps, out=out / "shielded_efficient")
    log.add(f"{run.unsafe_episodes:,} unsafe episodes in training", **vars(run))
    agent = load_agent(run.folder, env)
    log.plot(simulate(env, agent, shield=shield, seed=seed), out, "shielded_efficient")
    log.cost(evaluate(env, agent, shield=shield, runs=COST_RUNS, seed=seed))
    final = evaluate(env, agent, shield=shield, runs=runs, seed=seed)
    log.safety(final)

    plot_traces(log.traces, out / "runs.png", show="p, v, cost")
    rows = [(row["number"], row["query"], row["paper"], row["ours"]) for row in log.rows]
    notes = [
        f"Intervals are at 99%. Over query 12's {runs:,} runs the cost is {_cost(final)}.",
        "Query 5 uses the paper's grid, but sweeps the noise where the paper draws it.",
        f"The shields, agents and plots are in {out}; runs.png has the plots side by side.",
    ]
    table = aligned([("#", "Query", "Paper", "Ours"), *rows])
    return {"queries": log.rows, "seed": seed, "out": out}, "\n".join([table, "", *notes])


class _Log:
    """Collects the results, in the order of `PAPER`."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.traces: dict[str, list[Trace]] = {}

    def add(self, ours: str, **facts: Any) -> None:
        number, (query, paper) = len(self.rows) + 1, PAPER[len(self.rows)]
        self.rows.append({"number": number, "query": query, "paper": paper, "ours": ours, **facts})
        print(f"Query {number} of {len(PAPER)}: {ours}", file=sys.stderr, flush=True)

    def plot(self, traces: list[Trace], out: Path, name: str) -> None:
        self.traces[name], path = traces, out / f"{name}.png"
        plot_traces({name: traces}, path, show="p, v")
        self.add(path.name, file=path, cost=float(traces[0].costs.sum()), unsafe=traces[0].unsafe)

    def cost(self, result: Evaluation) -> None:
        self.add(_cost(result), **result.to_dict())

    def safety(self, result: Evaluation) -> None:
        low, high = result.unsafe_interval
        digits = 4 if low > 0.5 else 2
        self.add(f"[{low:.{digits}g}, {high:.{digits}g}]", **result.to_dict())


def _cost(result: Evaluation) -> str:
    return f"{result.cost_mean:.4g} +/- {result.cost_interval[1] - result.cost_mean:.2g}"
