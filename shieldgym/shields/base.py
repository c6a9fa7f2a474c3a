"""The base class of every kind of shield."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.files import PathLike
from shieldgym.shields.constants import constant_clauses
from shieldgym.shields.file import write
from shieldgym.shields.memory import Step
from shieldgym.shields.spec import INVALID, ShieldSpec


class Shield(ABC):
    """Says which actions are safe in each state. A shield never changes once it is made.

    A kind of shield implements `allowed` and `document`. The wrappers and `evaluate` need no more.

    Args:
        frame: The shield's `spec`.
        action_sets: Every mask that it can give, for a kind that lists them.
    """

    spec: ShieldSpec
    reads_environment = False
    """Whether its guard needs each run's own environment, and not just its state."""

    def __init__(self, frame: ShieldSpec, action_sets: Bools | None = None) -> None:
        self.spec = frame
        listed = np.empty((0, self.n_actions)) if action_sets is None else action_sets
        self.action_sets = np.array(listed, dtype=bool)
        self.action_sets.flags.writeable = False
        if self.action_sets.shape[1:] != (self.n_actions,):
            raise ShieldGymError(
                f"The shield has {self.n_actions} actions, but its action sets have the shape "
                f"{self.action_sets.shape}. Give each set an entry for each action."
            )

    @abstractmethod
    def allowed(self, states: Floats, memory: Floats) -> Bools:
        """The masks of ``(N, k)`` checked states, each with its row of memory."""

    @property
    def frame(self) -> ShieldSpec:
        """`spec`, under the name by which the constructor takes it."""
        return self.spec

    @property
    def n_actions(self) -> int:
        return len(self.spec.actions)

    @property
    def action_names(self) -> tuple[str, ...]:
        """The actions, in the order of a mask's entries."""
        return self.spec.actions.names

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of a state's entries, in order."""
        return self.spec.names

    @property
    def provenance(self) -> dict[str, Any]:
        """How the shield was made. ``provenance["method"]`` says what it promises."""
        return self.spec.provenance.as_mapping()

    @property
    def risk(self) -> float | None:
        """The bound on the chance of an unsafe episode, if the shield was made with ``risk=``."""
        bound = (self.spec.provenance.risk or {}).get("bound")
        return float(bound) if isinstance(bound, int | float) else None

    @property
    def horizon(self) -> int | None:
        """The steps of an episode for which `risk` holds."""
        horizon = (self.spec.provenance.risk or {}).get("horizon")
        return horizon if isinstance(horizon, int) and horizon > 0 else None

    @property
    def takes_ends_as_final(self) -> bool:
        """Whether it may allow a step only because the episode is over after it."""
        return self.spec.provenance.simulator not in (None, "hook", "function")

    @property
    def assumptions(self) -> list[str]:
        """What its guarantee relies on, as sentences."""
        clauses = [str(clause) for clause in self.spec.provenance.assumptions or ()]
        if self.horizon is not None:
            clauses.append(f"an episode takes at most {self.horizon:,} steps")
            clauses.append("an episode starts in a state for which the risk was computed")
        if self.takes_ends_as_final:
            clauses.append("no step follows one that reports `terminated`, until a reset")
        clauses += constant_clauses(self.spec.provenance.constants)
        return [f"{clause[:1].upper()}{clause[1:]}." for clause in clauses]

    def covers_starts(self, states: Floats) -> Bools:
        """For which of ``(N, k)`` start states `risk` is known to hold."""
        return np.ones(len(states), bool)

    def mask(self, state: ArrayLike, memory: ArrayLike | None = None) -> Bools:
        """The allowed actions: ``(n_actions,)`` for a state ``(k,)``, or a row each for ``(N, k)``.

        It takes the environment's whole, untransformed state. A NaN allows nothing. With no
        ``memory``, a shield that has one answers for the start of an episode.
        """
        states = self.as_states(state)
        rows = np.atleast_2d(states)
        masks = self.look(rows, self.as_memory(memory, len(rows)))[1]
        return masks if states.ndim == 2 else masks.reshape(-1)

    def start_memory(self) -> Floats:
        """What the shield remembers at the start of an episode. For most shields it is empty."""
        return np.array([register.start for register in self.spec.memory], np.float64)

    def next_memory(
        self,
        memory: ArrayLike,
        state: ArrayLike,
        action: ArrayLike,
        successor: ArrayLike,
        reward: ArrayLike = 0.0,
        terminated: ArrayLike = False,
    ) -> Floats:
        """The memory after a step, or after a batch of them. ``action`` is an index into a mask."""
        states = self.as_states(state)
        before, after = np.atleast_2d(states), np.atleast_2d(self.as_states(successor))
        count = self.spec.actions.count
        try:
            rest = [np.broadcast_to(x, len(before)) for x in (action, reward, terminated)]
            is_action = (rest[0] >= 0) & (rest[0] < count) & (rest[0] % 1 == 0)
            if after.shape != before.shape or not is_action.all():
                raise ValueError
            step = Step(before, rest[0].astype(np.intp), after, rest[1] * 1.0, rest[2] != 0)
        except (TypeError, ValueError):
            raise ShieldGymError(
                f"Give each state a successor, and an action from 0 to {count - 1}."
            ) from None
        rows = self.as_memory(memory, len(before))
        following = self.advance(rows, self.look(before, rows)[0], step)
        return following if states.ndim == 2 else following.reshape(-1)

    def look(self, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
        """`allowed`, and before it a label for each state, which the memory's registers read.

        A label is `OUTSIDE`, `INVALID`, or else a number whose meaning is the kind's own.
        """
        invalid = np.asarray(np.isnan(states).any(axis=1))
        return INVALID * invalid, self.allowed(states, memory) & ~invalid[:, None]

    def label(self, state: list[float], memory: Floats | None = None) -> int:
        """The label that `look` gives to one state."""
        return int(self.look(np.array([state]), self.as_memory(memory, 1))[0][0])

    def advance(self, memory: Floats, labels: Ints, step: Step) -> Floats:
        """`next_memory` for checked batches, with the labels that `look` gave before the step."""
        following = np.empty_like(memory)
        for entry, register in enumerate(self.spec.memory):
            following[:, entry] = register.advance(memory[:, entry], labels, step)
        return following

    def as_memory(self, memory: ArrayLike | None, count: int) -> Floats:
        """A row of memory for each of ``count`` runs, checked. None is that of a start."""
        given = self.start_memory() if memory is None else memory
        try:
            rows = np.broadcast_to(np.asarray(given, np.float64), (count, len(self.spec.memory)))
            if all(r.holds(x).all() for r, x in zip(self.spec.memory, rows.T, strict=True)):
                return rows.copy()
        except (TypeError, ValueError):
            pass
        raise ShieldGymError(
            f"{quoted(memory)} is not a memory of this shield. Take one from start_memory() or "
            "next_memory(), with a row for each state."
        )

    def save(self, path: PathLike) -> None:
        """Write the shield as JSON. A failed write leaves any earlier file whole."""
        write(self.document(), path)

    @abstractmethod
    def document(self) -> dict[str, Any]:
        """The JSON object of its file. Its ``sha256`` identifies the shield."""

    def facts(self) -> dict[str, Any]:
        """What ``info --json`` says of this kind of shield alone."""
        return {"kind": type(self).__name__}

    def describe(self) -> list[tuple[str, str]]:
        """The same for people: a title and a text per row. The first row is titled "Shield"."""
        return [("Shield", type(self).__name__)]

    def as_states(self, state: ArrayLike) -> Floats:
        """One state or a batch as float64, checked for size."""
        try:
            states = np.atleast_1d(np.asarray(state, dtype=np.float64))
        except (TypeError, ValueError):
            raise ShieldGymError(f"A state must be numbers, not {quoted(state)}.") from None
        if states.ndim > 2 or states.shape[-1] != len(self.spec.names):
            size, names = len(self.spec.names), ", ".join(self.spec.names)
            raise ShieldGymError(
                f"This shield reads the whole state ({names}), of shape ({size},) or "
                f"(N, {size}), but got shape {states.shape}."
            )
        return states

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shield":
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases 1 and 2 pickled the spec as `frame`.
        vars(self).update({"spec" if key == "frame" else key: x for key, x in state.items()})
