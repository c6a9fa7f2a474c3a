"""The registers of a shield that bounds risk: the risk left to spend, and the step's number."""

from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.shields.memory import Register, Step
from shieldgym.spec.grid import Axis

UNOPENED = -1


class Budget(Register):
    """The risk left to spend, in whole units from 0 to ``most``. Each is a probability of ``unit``.

    Until the first step it is `UNOPENED`, which stands for ``openings[label]``. An action is
    allowed only if the budget covers its price, ``prices[label, action]``. A step leaves
    ``floor((budget - price) * gains[label, action])``, kept within its range. The gain is there
    because runs that end need no budget, so their share goes to those that go on. Outside the grid
    the budget forbids nothing, and does not change.
    """

    kind = "budget"

    def __init__(self, openings: Ints, prices: Ints, gains: Floats, most: int, unit: float) -> None:
        self.openings, self.prices, self.gains = openings, prices, gains
        self.most, self.unit = most, unit

    @property
    def start(self) -> float:
        return UNOPENED

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"actions"})

    @property
    def label_data(self) -> Floats:
        return np.column_stack([self.openings, self.prices, self.gains])

    def describe_label(self, label: int, action: int) -> str:
        price, gain = self.prices[label, action], float(self.gains[label, action])
        return f"costs {price} (of {self.openings[label]} at the start), with a gain of {gain!r}"

    def holds(self, values: Floats) -> Bools:
        return np.asarray(values == np.clip(np.floor(values), UNOPENED, self.most))

    def available(self, values: Floats, labels: Ints) -> Floats:
        """The units that can be spent, in cells with these labels."""
        return np.where(values == UNOPENED, self.openings[np.maximum(labels, 0)], values)

    def allow(self, values: Floats, labels: Ints, masks: Bools) -> Bools:
        paid = self.prices[np.maximum(labels, 0)] <= self.available(values, labels)[:, None]
        allowed: Bools = masks & (paid | (labels < 0)[:, None])
        return allowed

    def advance(self, values: Floats, labels: Ints, step: Step) -> Floats:
        taken = np.maximum(labels, 0), step.actions
        left = np.floor((self.available(values, labels) - self.prices[taken]) * self.gains[taken])
        return np.where(labels < 0, values, np.minimum(np.maximum(left, 0.0), self.most))

    def features(self, values: Floats) -> Floats:
        """The budget, scaled so that the largest opening budget is 0.5."""
        full = max(int(self.openings.max()), 1)
        held = np.where(values == UNOPENED, full, values)
        return np.asarray(held / (held + full))[:, None]

    def describe(self, value: float) -> str:
        if value == UNOPENED:
            return "the whole budget of risk"
        return f"a spare risk of {value * self.unit:.3g}"

    def summary(self) -> str:
        return "the risk that is left to spend"

    def record(self) -> dict[str, Any]:
        arrays = {"openings": self.openings, "prices": self.prices, "gains": self.gains}
        lists = {key: array.tolist() for key, array in arrays.items()}
        return {**lists, "most": self.most, "unit": self.unit}


class Clock(Register):
    """Counts steps from 0, and starts again after ``period``. It is an axis of the grid."""

    kind = "clock"

    def __init__(self, period: int) -> None:
        self.period = period

    @property
    def reads(self) -> frozenset[str]:
        return frozenset()

    @property
    def axis(self) -> Axis:
        return Axis(self.name, 0, self.period, self.period, integer=True)

    def holds(self, values: Floats) -> Bools:
        return np.asarray(values == np.clip(np.floor(values), 0, self.period - 1))

    def advance(self, values: Floats, labels: Ints, step: Step) -> Floats:
        return (values + 1) % self.period

    def features(self, values: Floats) -> Floats:
        return values[:, None] / self.period

    def describe(self, value: float) -> str:
        return f"step {int(value)} of {self.period}"

    def summary(self) -> str:
        return f"the step's number, of {self.period}"

    def record(self) -> dict[str, Any]:
        return {"period": self.period}
