"""Lets a predictive shield grow with an agent, by refitting it where the agent was overruled.

A refit plays only in a twin. The guards then take the new backups between two steps, and keep
their stored plans, which stay as safe as they were.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.predictive.backups import NeuralBackup
from shieldgym.predictive.effort import measure_effort
from shieldgym.predictive.exploration import Exploration, explore
from shieldgym.predictive.guard import Decision, PredictiveGuard
from shieldgym.predictive.network_backups import NetworkTrainer, Start
from shieldgym.predictive.planner import Recovery
from shieldgym.predictive.refitting import refitted
from shieldgym.predictive.shield import PredictiveShield, recovery_of
from shieldgym.predictive.simulation import Simulation

_KEPT, _STARTS = 400, 64
_SHARES = (0.55, 0.25, 0.2)
"""Of the plays in training: from where the agent was overruled, was allowed, and was earlier."""
_FEW_OVERRULED = 0.02


class _Sample:
    """An even sample of the decisions since the last refit."""

    def __init__(self) -> None:
        self.seen, self.starts = 0, list[Start]()


class Growth:
    """It watches the guards of one shield from when it is made, until `close`."""

    def __init__(self, guards: Sequence[PredictiveGuard], seed: Sequence[int]) -> None:
        self._guards, self._seed, self._rng = guards, seed, np.random.default_rng([*seed, 11])
        shield = guards[0].shield
        assert isinstance(shield, PredictiveShield)
        self.shield, self._shared = shield, list[Any]()
        self._simulation: Simulation | None = None
        self._exploration: Exploration | None = None
        self._trainer: NetworkTrainer | None = None
        self._overruled, self._allowed, self._earlier = _Sample(), _Sample(), list[Start]()
        for guard in guards:
            guard.listener = self._note

    def close(self) -> None:
        for guard in self._guards:
            guard.listener = None

    def _note(self, decision: Decision) -> None:
        sample = self._overruled if decision.overruled else self._allowed
        sample.seen += 1
        if (place := int(self._rng.integers(sample.seen))) >= _KEPT:
            return
        if self._simulation is None:
            self._simulation = self._guards[0].new_simulation(decision.env)
            self._shared = self._simulation.twin.shared_generators()
        moment = self._simulation.moment_of(decision.env, decision.memory, decision.observation)
        start = moment, [decision.wanted] * decision.steps
        if len(sample.starts) < _KEPT:
            sample.starts.append(start)
        else:
            sample.starts[place] = start

    def refit(self, budget: int) -> bool:
        """Train for ``budget`` played steps. Returns whether `shield` is now another one."""
        overruled, allowed = self._overruled, self._allowed
        self._overruled, self._allowed = _Sample(), _Sample()
        if self._simulation is None or overruled.seen <= _FEW_OVERRULED * allowed.seen:
            return False
        key = [*self._seed, int(self._rng.integers(2**31))]
        with self._simulation.seeded(key, self._shared):
            recovery, record = self._refitted(self._simulation, overruled, allowed, budget)
        plans: dict[str, Any] = dict(self.shield.spec.provenance.plans or {})
        plans["refits"] = [*plans.get("refits", ()), record]
        self.shield = PredictiveShield(self.shield.spec.noting(plans=plans), recovery)
        for guard in self._guards:
            guard.adopt(self.shield, recovery)
        return True

    def _refitted(
        self, simulation: Simulation, overruled: _Sample, allowed: _Sample, budget: int
    ) -> tuple[Recovery, dict[str, int]]:
        if self._exploration is None:
            self._exploration = explore(simulation, self._rng, measure_effort(simulation))
            self._earlier = [(start, []) for start in self._exploration.starts[:_STARTS]]
        exploration, old = self._exploration, recovery_of(self.shield)
        pools = [self._untimed(sample.starts, old) for sample in (overruled, allowed)]
        pools = [pools[0], pools[1] or pools[0], self._earlier]

        def draw() -> Start:
            pool = pools[self._rng.choice(len(pools), p=_SHARES)]
            moment, first = pool[self._rng.integers(len(pool))]
            return moment, [*first] * int(self._rng.geometric(0.5))

        if self._trainer is None:
            earlier = next((x for x in old.backups if isinstance(x, NeuralBackup)), None)
            states = np.array([moment.state for pool in pools for moment, _ in pool])
            self._trainer = NetworkTrainer(exploration, states, earlier)
        new, refit = refitted(exploration, self._trainer, old, draw, budget)
        self._earlier = [*exploration.pick(self._earlier, _KEPT), *pools[0][::2], *pools[1][::2]]
        return new, refit._asdict()

    def _untimed(self, starts: list[Start], recovery: Recovery) -> list[Start]:
        """A plan that the time limit cuts short teaches nothing about the way to the set."""
        assert self._exploration is not None
        if recovery.terminal is None:
            return starts
        return [(self._exploration.with_whole_episode(moment), first) for moment, first in starts]
