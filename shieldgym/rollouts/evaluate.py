"""How safe and how cheap a policy is, with confidence intervals."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names
from shieldgym.arrays import Floats
from shieldgym.errors import require_count
from shieldgym.moved import GrownRecord
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.statistics import clopper_pearson, mean_interval, require_confidence
from shieldgym.runtime.files import PathLike
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.workers import Workers
from shieldgym.shields.base import Shield
from shieldgym.shields.summary import guarantee, reality


@dataclass(frozen=True)
class Evaluation(GrownRecord):
    """The result of `evaluate`. Its fields are also the keys of ``evaluate --json``."""

    runs: int
    confidence: float
    unsafe_runs: int
    unsafe_interval: tuple[float, float]
    """The Clopper-Pearson interval for the probability of an unsafe run."""
    cost_mean: float
    cost_interval: tuple[float, float]
    left_safe_set_runs: int
    """Runs that were unsafe or met a state that allows nothing. It is 0 without a shield."""
    left_bounds_runs: int
    """Runs that went outside the shield's grid, where nothing was checked."""
    replaced_actions: int
    max_steps: int
    guarantee: str | None
    """What the shield promises, if there is one."""
    risk: float | None = None
    """The shield's bound on the probability of an unsafe run, if it was made with one."""
    reality_check: str | None = None
    """What the reality check found when the shield was made, if that is recorded."""
    notes: list[str] = field(default_factory=list, hash=False)
    """Remarks on the runs, as sentences. The command adds those on its agent."""
    steps: int | None = None
    """In all of the runs. This and the following are None only in an earlier release's pickle."""
    return_mean: float | None = None
    return_interval: tuple[float, float] | None = None
    info_cost_mean: float | None = None
    """A run's sum of ``info["cost"]``. It is None too if no step reported that."""
    info_cost_interval: tuple[float, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        level = f"{self.confidence * 100:g}%"
        low, high = (_probability(bound) for bound in self.unsafe_interval)
        lines = [
            f"Runs               {self.runs:,}, of at most {self.max_steps:,} steps",
            f"Unsafe runs        {self.unsafe_runs:,}; probability in [{low}, {high}] at {level}",
        ]
        means = {
            "Return": (self.return_mean, self.return_interval),
            "Cost": (self.info_cost_mean, self.info_cost_interval),
        }
        if self.return_mean is None:
            means["Cost"] = self.cost_mean, self.cost_interval
        for title, (mean, interval) in means.items():
            if mean is not None and interval is not None:
                lines.append(f"{title:<19}{mean:.5g} +/- {interval[1] - mean:.2g} at {level}")
        if self.guarantee is not None:
            lines += [
                f"Left the safe set  {self.left_safe_set_runs:,} runs",
                f"Left the bounds    {self.left_bounds_runs:,} runs",
                f"Replaced actions   {self.replaced_actions:,}"
                + (f", of {self.steps:,}" if self.steps else ""),
            ]
        lines.append(f"Shield             {self.guarantee or 'none'}")
        if self.risk is not None:
            broken = ", which these runs exceed" * (self.unsafe_interval[0] > self.risk)
            lines.append(f"Bound on risk      {self.risk:.3g}{broken}")
        if self.reality_check is not None:
            lines.append(f"Reality check      {self.reality_check}")
        return "\n".join([*lines, *self.notes])


def evaluate(
    env: Env,
    policy: Any = None,
    *,
    shield: Shield | PathLike | None = None,
    runs: int = 10_000,
    confidence: float = 0.99,
    seed: int = 0,
    safe: SafeOption = None,
    variables: Names = None,
    actions: Any = None,
    state: StateSource = None,
    max_steps: int | None = None,
    allow_mismatch: bool = False,
    workers: int = 1,
    client: Any = None,
    progress: bool = True,
) -> Evaluation:
    """Run a policy many times, in batches, and measure its safety and cost.

    The runs are those of the user's own loop, with all the wrappers. Every step of the unwrapped
    environment is judged, and a run ends at its first unsafe one. It reports the return, and beside
    it the sum of ``info["cost"]``, if the environment gives one.

    Args:
        env: The environment. It is copied, not stepped. A `ShieldWrapper` among its wrappers
            supplies the shield, and keeps its options, but never raises.
        policy: None or ``"random"`` picks uniformly among the allowed actions, and ``"first"``
            takes the first. It may be an agent with SB3's ``predict``, recurrent or not, which
            gets its `VecNormalize` statistics and frame stack; or
            ``function(observations, masks)`` that returns an action for each row.
        shield: A shield or its path. It replaces a forbidden action by the first allowed one
            (a continuous one by the nearest), and allows everything where it has nothing.
        runs: How many episodes.
        confidence: The level of both intervals.
        seed: The same seed gives the same result, however the work is spread.
        safe: What must always hold. The default is the shield's property, or else the model's.
        variables: Without a shield: the names of the state's entries.
        actions: Without a shield: a finite set from a ``Box``, to which actions are rounded.
        state: Where the true state is, as for `ShieldWrapper`.
        max_steps: Cuts runs short. The default is the environment's limit, or else 1,000.
        allow_mismatch: Accept a shield made for another model or other parameters.
        workers: Processes to spread the batches on. Each gets a copy of the policy.
        client: A Dask client, or a scheduler's address, to spread the batches on.
        progress: Whether to show progress on standard error.
    """
    require_confidence(confidence)
    runs, seed = require_count("runs", runs), require_count("seed", seed, 0)
    experiment = Experiment.prepare(
        env,
        policy,
        shield,
        safe=safe,
        variables=variables,
        actions=actions,
        state=state,
        max_steps=max_steps,
        allow_mismatch=allow_mismatch,
    )
    size = experiment.batch_size
    batches = [(min(size, runs - first), (seed, first)) for first in range(0, runs, size)]
    totals = []
    with (
        Workers(experiment, workers, False, client) as pool,
        Progress("Evaluating", runs, progress) as bar,
    ):
        for batch in pool.map(_total_up, batches):
            totals.append(batch)
            bar.advance(batch.shape[1])
    costs, unsafe, lost, outside, replaced, steps, returns, reported = np.hstack(totals)
    has_cost, reported = not np.isnan(reported).all(), np.nan_to_num(reported)
    unsafe_runs = int(np.count_nonzero(unsafe))
    used, notes = experiment.shield, []
    if used and used.horizon is not None and experiment.max_steps > used.horizon:
        notes.append(
            f"Runs may take {experiment.max_steps:,} steps, but the bound on risk is for "
            f"{used.horizon:,}. Pass max_steps={used.horizon} (--max-steps) to measure that."
        )
    return Evaluation(
        runs=runs,
        confidence=confidence,
        unsafe_runs=unsafe_runs,
        unsafe_interval=clopper_pearson(unsafe_runs, runs, confidence),
        cost_mean=float(costs.mean()),
        cost_interval=mean_interval(costs, confidence),
        left_safe_set_runs=int(np.count_nonzero(lost)) if used else 0,
        left_bounds_runs=int(np.count_nonzero(outside)),
        replaced_actions=int(replaced.sum()),
        max_steps=experiment.max_steps,
        guarantee=guarantee(used) if used else None,
        risk=used.risk if used else None,
        reality_check=reality(used) if used and used.spec.provenance.check else None,
        notes=notes,
        steps=int(steps.sum()),
        return_mean=float(returns.mean()),
        return_interval=mean_interval(returns, confidence),
        info_cost_mean=float(reported.mean()) if has_cost else None,
        info_cost_interval=mean_interval(reported, confidence) if has_cost else None,
    )


def _total_up(experiment: Experiment, batch: tuple[int, tuple[int, ...]]) -> Floats:
    """A column for each run, with the sums that `evaluate` unpacks. The last may be NaN."""
    count, key = batch
    totals = np.zeros((8, count))
    has_cost = False
    with experiment.open(count, key) as episodes:
        for tick in experiment.run(episodes, key):
            runs = slice(None) if len(tick.runs) == count else tick.runs
            totals[0, runs] += tick.costs
            totals[5, runs] += 1
            totals[6, runs] += tick.rewards
            if (reported := episodes.info_costs()) is not None:
                totals[7, runs] += reported
                has_cost = True
            for row, flags in enumerate((tick.unsafe, tick.lost, tick.outside, tick.replaced), 1):
                if flags.any():
                    totals[row, runs] += flags
    totals[7] = totals[7] if has_cost else np.nan
    return totals


def _probability(value: float) -> str:
    """Two significant digits of the distance from 0, or enough to tell the value from 1."""
    if value < 0.5:
        return np.format_float_positional(value, 2, fractional=False, trim="-")
    digits = 4 if value == 1 else max(4, int(-np.log10(1 - value)) + 1)
    return np.format_float_positional(value, digits, trim="-")
