"""The steps of runs under a shield, and which of them went wrong."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator import Outcome
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.memory import Step

RANDOM, STUBBORN, HUGGING = 1.0, 0.05, 0.0
"""A policy ranks the actions and takes the first that is allowed. These are its chances, at each
step, of ranking them anew. One that never does pushes against the safe set's edge and stays."""


class StepLog(NamedTuple):
    """A row for each step. The steps of one run are together, and in order."""

    run: Ints
    before: Floats
    actions: Ints
    after: Floats
    reward: Floats
    terminated: Bools
    allowed: Bools
    """Whether the shield allowed the action, in a state within its grid."""
    outside: Bools
    """Whether the step began outside the grid."""
    stranded: Bools
    """Whether the run goes on from a state that allows nothing."""
    shares: Floats
    """Where in its range the action was. It has no columns for listed actions."""
    info: Floats
    """A column for each number that the rule reads from the step's info."""

    @classmethod
    def of(cls, rows: Sequence[tuple[Any, ...]], size: int) -> "StepLog":
        """From a tuple for each step, with states of ``size`` entries."""
        columns = list(zip(*rows, strict=True)) or [()] * len(cls._fields)
        kinds = (np.int64, float, np.int64, float, float, bool, bool, bool, bool, float, float)
        log, shape = cls._make(map(np.array, columns, kinds)), (len(rows), size)
        return log._replace(before=log.before.reshape(shape), after=log.after.reshape(shape))

    def at(self, rows: Any) -> "StepLog":
        return StepLog._make(column[rows] for column in self)

    @property
    def step(self) -> Step:
        return Step(self.before, self.actions, self.after, self.reward, self.terminated)

    @property
    def outcome(self) -> Outcome:
        """What the steps gave, in the form that a simulator gives it."""
        return Outcome(self.after.T, self.reward, self.terminated, None, self.info.T)

    @property
    def times(self) -> Ints:
        """Each step's place in its run, from 0."""
        return np.arange(len(self.run)) - self.run.searchsorted(self.run)

    def follows(self, marked: Bools) -> Bools:
        """For each step, whether an earlier step of its run is marked."""
        earlier: Ints = np.cumsum(marked) - marked
        return np.asarray(earlier > earlier[self.run.searchsorted(self.run)])


def judged(runs: StepLog, safety: Safety) -> tuple[StepLog, Bools]:
    """The runs, each cut after its first unsafe step, and which steps are unsafe."""
    if not len(runs.run):
        return runs, np.zeros(0, bool)
    unsafe = ~safety.of_steps(runs.after.T, runs.reward, runs.terminated, runs.info.T)
    unsafe |= np.isnan(runs.after).any(axis=1)
    if (monitor := safety.monitor) is not None:
        mode, table = 0, monitor.table
        step = runs.step._replace(info=safety.infos(runs.info.T, len(runs.run)))
        columns = runs.times, runs.actions, monitor.letters(step)
        for row, (time, action, letter) in enumerate(np.column_stack(columns).tolist()):
            mode = table.item(max(mode, 0) if time else 0, action, letter)
            unsafe[row] |= mode < 0
    kept = ~runs.follows(unsafe)
    return runs.at(kept), unsafe[kept]
