"""Recording runs step by step (the paper's ``simulate`` query), and writing them as CSV."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env, require_env
from shieldgym.adapters.safety import SafeOption
from shieldgym.adapters.state import StateSource
from shieldgym.adapters.variables import Names
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, require_choice, require_count
from shieldgym.rollouts.episodes import Episodes
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.plain_episodes import shield_layer
from shieldgym.rollouts.runs import Tick
from shieldgym.runtime.files import PathLike, replacing
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.spec.variables import Variable


@dataclass(frozen=True, eq=False)
class Trace:
    """One run of T steps. ``trace["p"]`` is one variable's column of `states`."""

    variables: tuple[Variable, ...]
    action_names: tuple[str, ...]
    times: Floats
    """``(T + 1,)``: the model's time, or the step's number if it has none."""
    states: Floats
    """``(T + 1, k)`` true states, from the start to the end."""
    actions: Ints
    """``(T,)`` indices into `action_names`: what ran, after any replacement."""
    replaced: Bools
    """``(T,)``: where the shield replaced the policy's choice."""
    costs: Floats
    """``(T,)``: ``info["cost"]`` for a compiled model, and minus the reward otherwise."""
    unsafe: bool
    """Whether the last step was unsafe. No earlier one was."""

    def __getitem__(self, name: str) -> Floats:
        names = [variable.name for variable in self.variables]
        return self.states[:, names.index(require_choice("variable", name, names))]


def simulate(
    env: Env,
    policy: Any = None,
    *,
    shield: Shield | PathLike | None = None,
    runs: int = 1,
    seed: int = 0,
    safe: SafeOption = None,
    variables: Names = None,
    actions: Any = None,
    state: StateSource = None,
    max_steps: int | None = None,
    allow_mismatch: bool = False,
    on_frame: Callable[[Any], bool | None] | None = None,
) -> list[Trace]:
    """Run a policy and record every step. These are the runs that `evaluate` would sum up.

    The arguments are those of `evaluate`, but a safety property is optional. ``on_frame``
    receives the RGB picture of each state of the first run, until it returns False.
    """
    runs, seed = require_count("runs", runs), require_count("seed", seed, 0)
    shield = None if shield is None else as_shield(shield)
    if safe is None and not _has_property(env := require_env(env), shield):
        safe = "true"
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
    traces: list[Trace] = []
    for first in range(0, runs, experiment.batch_size):
        count = min(experiment.batch_size, runs - first)
        traces += _record(experiment, count, (seed, first), None if first else on_frame)
    return traces


def write_csv(traces: Sequence[Trace], path: PathLike) -> None:
    """Write a row a state, with the step taken from it. A run's last row has no step."""
    names = [variable.name for variable in traces[0].variables]
    # A variable may itself be called `time` or `cost`, and it keeps its name.
    before, after = (
        [f"{column}_" if column in names else column for column in columns]
        for columns in (("run", "step", "time"), ("action", "replaced", "cost", "unsafe"))
    )
    with replacing(path) as file:
        file.write(_as_csv([[*before, *names, *after]]))
        for number, trace in enumerate(traces):
            taken = [trace.action_names[action] for action in trace.actions.tolist()]
            steps: list[tuple[object, ...]] = [
                (action, int(replaced), cost, 0)
                for action, replaced, cost in zip(
                    taken, trace.replaced.tolist(), trace.costs.tolist(), strict=True
                )
            ]
            steps.append(("", "", "", int(trace.unsafe)))
            rows = enumerate(zip(trace.times.tolist(), trace.states.tolist(), steps, strict=True))
            file.write(_as_csv([[number, i, f"{t:.12g}", *s, *step] for i, (t, s, step) in rows]))


def _as_csv(rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _has_property(env: Env, shield: Shield | None) -> bool:
    if shield is None and (wrapper := shield_layer(env)) is not None:
        shield = wrapper.shield
    recorded = shield is not None and bool(shield.spec.safe or "safe" in shield.spec.functions)
    return recorded or getattr(env.unwrapped, "safe", None) is not None


def _record(
    experiment: Experiment,
    count: int,
    key: tuple[int, ...],
    on_frame: Callable[[Any], bool | None] | None,
) -> list[Trace]:
    ticks: list[Tick] = []
    with experiment.open(count, key) as episodes:
        starts = episodes.states.copy()
        filming = (
            on_frame is not None and on_frame(picture(experiment.env, episodes, 0)) is not False
        )
        for tick in experiment.run(episodes, key):
            ticks.append(tick._replace(durations=np.broadcast_to(tick.durations, len(tick.runs))))
            if on_frame is not None and filming and tick.runs[0] == 0:
                filming = on_frame(picture(experiment.env, episodes, 0)) is not False
        if on_frame is not None:
            episodes.close()
    owners = np.concatenate([tick.runs for tick in ticks])
    order, ends = np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1]
    fields = ("durations", "after", "actions", "replaced", "costs", "unsafe")
    joined = {name: np.concatenate([getattr(tick, name) for tick in ticks]) for name in fields}
    names, joined["actions"] = experiment.choices.named(joined["actions"])
    columns = (np.split(column[order], ends) for column in joined.values())
    return [
        Trace(
            experiment.variables,
            names,
            np.append(0.0, np.cumsum(durations)),
            np.vstack([start, after]),
            actions,
            replaced != 0,
            costs,
            bool(unsafe[-1]),
        )
        for start, durations, after, actions, replaced, costs, unsafe in zip(
            starts, *columns, strict=True
        )
    ]


def picture(env: Env, episodes: Episodes, index: int) -> Any:
    """One episode of ``env`` as it is now, in RGB."""
    name = type(env.unwrapped).__name__
    if "rgb_array" not in env.unwrapped.metadata.get("render_modes", ()):
        raise ShieldGymError(
            f"{name} has no render mode 'rgb_array', so it cannot be filmed. Add that mode, or "
            "ask for a plot or CSV."
        )
    try:
        return episodes.picture(index)
    except Exception as error:
        raise ShieldGymError(
            f"{name} could not render: {type(error).__name__}: {error}. Mend that, or ask for a "
            "plot or CSV."
        ) from error
