"""A shield's memory within an episode. It is a few registers, each of which holds one number.

A register holds only rules. Its values belong to the run, as a row of ``(N, len(registers))``
floats, so a shield stays immutable. Every method works on N runs at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.spec.rules.info import Infos, info_numbers, is_info, select_infos


class Step(NamedTuple):
    """One step of N runs, as the unwrapped environment took it."""

    before: Floats
    """``(N, k)`` true states."""
    actions: Ints
    """The action that ran, as an index into the mask."""
    after: Floats
    reward: Floats
    terminated: Bools
    info: Infos | None = None
    """What the steps reported, if the environment itself took them."""
    totals: Mapping[str, Floats] | None = None
    """The rule's sums over the episodes, these steps included, by their names in the rule."""

    def at(self, rows: Bools) -> "Step":
        """The steps of some of the runs."""
        arrays: list[Any] = [np.asarray(part)[rows] for part in self[:5]]
        return Step(*arrays)._replace(info=select_infos(self.info, rows))

    def values(self, variables: Sequence[str], names: Collection[str]) -> dict[str, Any]:
        """What a rule that reads these ``names`` is evaluated on."""
        return {
            **dict(zip(variables, self.after.T, strict=True)),
            **{"reward": self.reward, "terminated": self.terminated * 1.0},
            **{name: info_numbers(name, self.info) for name in names if is_info(name)},
            **(self.totals or {}),
        }


class Register(ABC):
    """One entry of a shield's memory.

    A register acts in either of two ways. It may be an axis of the grid, under its ``name``, so
    that the label of a state depends on it. Or it may keep a row of data for each label, and
    change the label's mask. ``labels`` are rows of `Shield.masks`: -2 is outside the bounds, and
    -1 is a state with a NaN.
    """

    kind: ClassVar[str]
    """Its name in a shield file."""

    @property
    def name(self) -> str:
        """Its name as an axis of the grid. No variable can have it, as it is not an identifier."""
        return f"@{self.kind}"

    @property
    def start(self) -> float:
        """Its value at the start of an episode."""
        return 0.0

    @property
    def reads(self) -> frozenset[str]:
        """The fields of a `Step` that `advance` reads. The caller need not fill in the others."""
        return frozenset(Step._fields)

    @property
    def label_data(self) -> Any:
        """Its data for each label, as an array, or None if it treats all labels alike."""
        return None

    def describe_label(self, label: int, action: int) -> str:
        """Describe exactly what `label_data` holds for an action that the label allows."""
        return ""

    @abstractmethod
    def holds(self, values: Floats) -> Bools:
        """Whether each of the numbers is a valid value of this register."""

    def allow(self, values: Floats, labels: Ints, masks: Bools) -> Bools:
        """The allowed actions, given ``(N, n_actions)`` masks of the labels alone."""
        return masks

    @abstractmethod
    def advance(self, values: Floats, labels: Ints, step: Step) -> Floats:
        """The values after a step, from the values and the labels before it."""

    def after_jump(self, values: Floats) -> Floats:
        """The values once the state has been set from outside, in mid-episode."""
        return values

    @abstractmethod
    def features(self, values: Floats) -> Floats:
        """``(N, f)`` numbers from 0 to 1, for an agent to see."""

    @abstractmethod
    def describe(self, value: float) -> str:
        """A value in words."""

    @abstractmethod
    def summary(self) -> str:
        """What it remembers, in a few words."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Its JSON object in a file, without the ``kind``."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(self.kind)


def one_hot(values: Floats | Ints, count: int) -> Floats:
    """A row for each value, with a 1 in its column. A negative value has none."""
    return np.equal.outer(values, np.arange(count)).astype(np.float64)
