"""The guard: a shield at work in a batch of runs.

The wrappers, `evaluate`, training and the checks enforce a shield only through a guard, so none of
them knows its kind. `Guard` serves every shield that answers from a state and its memory. A kind
that needs more subclasses it, and registers that with `guard_for`.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.shields.spec import OUTSIDE
from shieldgym.wrappers.assumptions import AssumptionChecks
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.memory import ALL, BatchMemory, Rows
from shieldgym.wrappers.step_recorder import Recorded


class Correction(NamedTuple):
    """The actions that may run in place of the wanted ones, a row for each run."""

    columns: Ints
    """Their columns in a mask."""
    intervened: Bools
    """Where the wanted action was forbidden."""
    points: list[Any] | None = None
    """The actions themselves, where a column is a range of a `Box`, or all of it."""


class Guard:
    """Call `start`, then for each step `look`, `correct` and `observe`. It owns the runs' memory.

    ``envs`` are the runs' environments, where they are in this process. A guard may read them, and
    never steps them.
    """

    masks_on_request = False
    """Whether `masks` cost so much that they should be read only for an agent that asks."""
    sees = False
    """Whether it has to `see` the observations."""

    def __init__(
        self, shield: Shield, enforcement: Enforcement, count: int, envs: Sequence[Env] = ()
    ) -> None:
        self.shield, self.enforcement = shield, enforcement
        self._memory = BatchMemory(shield, count)
        self.checks = AssumptionChecks(shield, enforcement.checks_assumptions)
        self._steps: Ints = np.zeros(count, np.int64)
        """How many steps each episode has taken, if the shield has a horizon."""
        self.states: Floats | None = None
        """Those of the last `look`. None before the first, and after one that raised."""
        self.masks: Bools = np.ones((count, shield.n_actions), bool)
        """The actions allowed now. No row is all false."""
        self.empty: Bools = np.zeros(count, bool)
        """The runs that go on although nothing is really allowed."""
        self.safe = self.masks
        """What the shield alone allows now."""
        self._labels: Ints = np.zeros(count, np.int64)

    @property
    def remembers(self) -> bool:
        """Whether it has to `observe` steps."""
        return bool(self.shield.spec.memory)

    @property
    def memory(self) -> Floats:
        """A row for each run, as `Shield.mask` takes it."""
        return self._memory.values.copy()

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        """It goes with the states of the last `look`. Look again to get its masks."""
        self._memory.restore(self.shield.as_memory(saved, len(self.masks)))

    @property
    def outside(self) -> Bools:
        """The runs that are beyond the shield's bounds."""
        return np.asarray(self._labels == OUTSIDE)

    def features(self) -> Floats:
        """The memory as an agent sees it."""
        return self._memory.features()

    def start(self, which: Bools) -> None:
        """Begin a new episode in some runs."""
        self._memory.restart(which)
        self._steps[which] = 0

    def see(self, observations: Sequence[Any]) -> None:
        """Take note of each run's observation, before the `look` at the same states."""

    def look(self, states: Floats, own: Bools | None = None, ended: Bools | None = None) -> None:
        """Find the masks of the runs' states, within the environments' ``own`` masks.

        A run that has ``ended`` needs no action, so it is never empty.
        """
        self._labels, self.safe = self._memory.look(states)
        self.masks, empty = combine(self.safe, own)
        self._settle(states, empty, ended)

    def _settle(self, states: Floats, empty: Bools, ended: Bools | None) -> None:
        """End a `look`, by reporting a run in which nothing is allowed."""
        self.empty = empty if ended is None else empty & ~ended
        if self.empty.any():
            first, self.states = self.empty.argmax(), None
            label, safe = self._labels[first], self.safe[first]
            self.enforcement.meet_empty(states[first].tolist(), label, safe)
        self.states = states

    def in_passing(self, states: Floats, rows: Rows) -> tuple[Bools, Bools]:
        """For states within a step: what the shield allows there, and which are out of bounds."""
        labels, safe = self._memory.look(states, rows)
        return safe, np.asarray(labels == OUTSIDE)

    def correct(self, columns: Ints, wanted: Any = None, live: Bools | None = None) -> Correction:
        """Allowed actions for the ``wanted`` ones, which are nearest to these ``columns``.

        Runs that are not ``live`` ignore their action, so they count no intervention.
        """
        masks, choices = self.masks, self.enforcement.choices
        if self.checks.active and self.shield.horizon is not None:
            assert self.states is not None
            self._steps += 1 if live is None else live
            self.checks.start(self.states[self._steps == 1])
            self.checks.step(int(self._steps.max()))
        forbidden = ~masks.ravel().take(np.arange(len(masks)) * masks.shape[1] + columns)
        if not forbidden.any():
            return Correction(columns, forbidden, choices.within(columns, wanted))
        by_column = wanted is None or not choices.continuous
        if by_column:
            wanted = choices.agent_actions(columns)
        wanted = np.reshape(wanted, (len(masks), *(choices.space.shape or ())))
        columns = np.where(forbidden, choices.fallback(wanted, masks), columns)
        intervened = forbidden if live is None else forbidden & live
        if not self.enforcement.takes_first and intervened.any():
            assert self.states is not None
            rows = (part[intervened] for part in (self.states, masks, wanted, self.safe))
            columns[intervened], aims = self.enforcement.substitute(*rows)
            wanted = wanted.astype(np.float64)
            wanted[intervened] = np.reshape(aims, wanted[intervened].shape)
        return Correction(
            columns, intervened, None if by_column else choices.within(columns, wanted)
        )

    def observe(self, step: Step, rows: Rows = ALL) -> None:
        """Take note of a step that some runs' unwrapped environments took."""
        self._memory.follow(step, rows)

    def follow(self, recorded: Recorded) -> None:
        """Take note of all that the unwrapped environments did, resets included."""
        for rows, step in recorded.moves:
            self.observe(step, rows)
        if recorded.restarted is not None:
            self.start(recorded.restarted)
        for rows, step in recorded.opening:
            self.observe(step, rows)

    def keep(self, which: Bools) -> None:
        """Drop the other runs from the batch."""
        self._memory.keep(which)
        for name in ("states", "masks", "empty", "safe", "_labels", "_steps"):
            setattr(self, name, getattr(self, name)[which])


@functools.singledispatch
def guard_for(
    shield: Shield, enforcement: Enforcement, count: int, envs: Sequence[Env] = ()
) -> Guard:
    """The guard of ``count`` runs, for a shield of any kind."""
    return Guard(shield, enforcement, count, envs)
