"""Runs careless agents in copies of the real environment, under a predictive shield."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from shieldgym.adapters.identity import adapted_for, check_fit
from shieldgym.adapters.layers import Env
from shieldgym.predictive.controls import Controls
from shieldgym.predictive.effort import Effort
from shieldgym.predictive.exploration import careless_actions
from shieldgym.predictive.shield import PredictiveShield, recovery_of
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.plain_episodes import shield_layer
from shieldgym.rollouts.view import View
from shieldgym.spec.variables import describe_state

_BATCH, _VERIFY_STEPS = 4, 10_000
_CHECK_STEPS = 50_000
"""About how many steps the plans of the reality check may take in all."""


class CarelessAgent:
    """A policy that is random in some runs and stubborn in others, and heeds no mask."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls

    def act(self, view: View) -> Any:
        for run in view.runs.tolist():
            view.notes.setdefault(run, careless_actions(self._controls, view.rng))
        return np.array([next(view.notes[run]) for run in view.runs.tolist()])


@dataclass
class Rollouts:
    """What came of some runs."""

    runs: int = 0
    steps: int = 0
    unsafe_runs: int = 0
    findings: list[str] = field(default_factory=list)

    def record(self) -> dict[str, Any]:
        """As a shield's provenance keeps a reality check."""
        counts = {"runs": self.runs, "steps": self.steps, "unsafe_runs": self.unsafe_runs}
        return {"result": "failed" if self.unsafe_runs else "passed", **counts}


def reality_check(env: Env, shield: PredictiveShield, seed: int, effort: Effort) -> Rollouts:
    """A few short runs, as the last stage of synthesis."""
    steps = max(
        effort.of(_CHECK_STEPS) // recovery_of(shield).horizon, effort.sample(20, 5) * _BATCH
    )
    return run_rollouts(env, shield, steps, seed, max_steps=steps // _BATCH)


def run_rollouts(
    env: Env, shield: PredictiveShield, budget: int | None, seed: int, **options: Any
) -> Rollouts:
    """Batches of runs, until they have taken ``budget`` steps. ``options`` are `evaluate`'s."""
    if (wrapper := shield_layer(env := adapted_for(env, shield))) is not None:
        env = wrapper.env
    check_fit(shield, env.unwrapped, env.action_space, options.get("allow_mismatch", False))
    agent, rollouts = CarelessAgent(Controls(shield.spec.actions, env.action_space)), Rollouts()
    experiment = Experiment.prepare(env, agent, shield, **options)
    budget, first, planless = budget or _VERIFY_STEPS, "", set()
    experiment = replace(experiment, max_steps=min(experiment.max_steps, -(-budget // _BATCH)))
    while rollouts.steps < budget:
        with experiment.open(_BATCH, key := (seed, rollouts.runs)) as episodes:
            for step, tick in enumerate(experiment.run(episodes, key), 1):
                rollouts.steps += len(tick.runs)
                rollouts.unsafe_runs += int(tick.unsafe.sum())
                planless |= set((rollouts.runs + tick.runs[tick.lost & ~tick.unsafe]).tolist())
                if tick.unsafe.any() and not first:
                    state = describe_state(
                        shield.spec.variables, tick.after[tick.unsafe][0].tolist()
                    )
                    first = f"The first did so at step {step}, in ({state})."
        rollouts.runs += _BATCH
    if rollouts.unsafe_runs:
        rollouts.findings.append(
            f"{rollouts.unsafe_runs} of {rollouts.runs} runs of careless agents broke the rule. "
            f"{first} Synthesise the shield for this environment, or give it a better backup=."
        )
    elif planless:
        rollouts.findings.append(
            f"{len(planless)} of {rollouts.runs} runs met a state from which no backup gets back "
            "to safety. Synthesise the shield for this environment, or give it a better backup=."
        )
    return rollouts
