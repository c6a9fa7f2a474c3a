"""A DC-DC boost converter: hold the voltage near 15 V while the load jumps."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models import palette
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import Choice, Noise
from shieldgym.models.preset import Preset
from shieldgym.spec.variables import Variable

if TYPE_CHECKING:
    from shieldgym.models.canvas import Canvas

State = tuple[float, float, float, float]

ON = 1
TAYLOR_ORDER = 8
MAX_TURN = 0.5
"""The most that the circuit's fastest mode may turn or decay in one period, in radians."""
GRID = "x1[0,4]:40, x2[14.5,15.5]:20, R[30,200]"


class ConverterConstants(NamedTuple):
    period: float = 50e-6
    L: float = 450e-6
    RL: float = 0.3
    C: float = 220e-6
    vs: float = 10.0
    load_step: int = 30
    least_load: int = 30
    most_load: int = 200
    most_current: float = 4.0
    reference: float = 15.0
    tolerance: float = 0.5
    switch_cost: float = 1.0


def flow(
    x1: float, x2: float, load: float, time: float, diode: float, c: ConverterConstants
) -> tuple[float, float]:
    """Current and voltage after ``time``. ``diode`` is 1 while it conducts, and 0 otherwise.

    Each mode is affine, so this Horner scheme is its Taylor series.
    """
    current, voltage = x1, x2
    per_henry, per_farad, conductance = time / c.L, time / c.C, 1.0 / load
    for k in range(TAYLOR_ORDER, 0, -1):
        current, voltage = (
            x1 + per_henry * (1.0 / k) * (c.vs - c.RL * current - diode * voltage),
            x2 + per_farad * (1.0 / k) * (diode * current - conductance * voltage),
        )
    return current, voltage


def rates_by_current(
    x1: float, x2: float, load: float, c: ConverterConstants
) -> tuple[float, float]:
    """How time and voltage change for each ampere that the falling current loses."""
    seconds = c.L / max(x2 + c.RL * x1 - c.vs, 1e-9)
    return seconds, seconds * (x1 - x2 / load) / c.C


def cut_off_time(x1: float, x2: float, load: float, c: ConverterConstants) -> float:
    """When the current reaches 0: one Runge-Kutta step, with the current in place of time."""
    t1, u1 = rates_by_current(x1, x2, load, c)
    t2, u2 = rates_by_current(0.5 * x1, x2 + 0.5 * x1 * u1, load, c)
    t3, u3 = rates_by_current(0.5 * x1, x2 + 0.5 * x1 * u2, load, c)
    t4, _ = rates_by_current(0.0, x2 + x1 * u3, load, c)
    return min(max(x1 * (t1 + 2.0 * (t2 + t3) + t4) / 6.0, 0.0), c.period)


class BoostConverter(CompiledModel):
    """A switch that steps 10 V up to 15 V. A decision every 50 microseconds."""

    variables = (
        Variable.real("x1", 0, 4),
        Variable.real("x2", 14.5, 15.5),
        Variable.integer("R", 30, 200),
        Variable.location("switch", ["off", "on"]),
    )
    action_names = ("off", "on")
    Constants = ConverterConstants
    safe = "0 <= x1 <= most_current and reference - tolerance <= x2 <= reference + tolerance"
    presets: ClassVar[Mapping[str, Preset]] = {
        "default": Preset(GRID, out_of_bounds="unsafe"),
        "paper": Preset(GRID, noise="random", repeats=20, out_of_bounds="unsafe"),
    }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        c = self.constants
        if min(c.period, c.L, c.C, c.least_load) <= 0 or c.most_load < c.least_load:
            raise ShieldGymError(
                f"period ({c.period}), L ({c.L}), C ({c.C}) and least_load ({c.least_load}) must "
                f"be positive, and most_load ({c.most_load}) must be at least least_load."
            )
        fastest = max(1 / math.sqrt(c.L * c.C), abs(c.RL) / c.L, 1 / (c.least_load * c.C))
        if fastest * c.period > MAX_TURN:
            raise ShieldGymError(
                f"A period of {c.period:g} s is too long for this circuit to be integrated "
                f"accurately. Use at most {MAX_TURN / fastest:.3g} s."
            )

    @staticmethod
    def dynamics(state: State, action: int, noise: Any, c: ConverterConstants) -> State:
        x1, x2, load, _ = state
        current, voltage = flow(x1, x2, load, c.period, 0.0 if action == ON else 1.0, c)
        if action != ON and (current <= 0.0 or x1 <= 0.0):
            conducting = cut_off_time(x1, x2, load, c)
            _, voltage = flow(x1, x2, load, conducting, 1.0, c)
            _, voltage = flow(0.0, voltage, load, c.period - conducting, 0.0, c)
            current = 0.0
        next_load = min(max(load + noise[0], c.least_load), c.most_load)
        return current, voltage, next_load, float(action)

    @staticmethod
    def cost(state: State, action: int, successor: State, c: ConverterConstants) -> float:
        return abs(successor[1] - c.reference) + (c.switch_cost if action != state[3] else 0.0)

    def noise(self) -> Sequence[Noise]:
        step = self.constants.load_step
        return (Choice("load_change", range(-step, step + 1)),)

    def start(self, rng: np.random.Generator) -> State:
        return 0.35, 15.0, 73.0, 0.0

    def duration(self, noise: Floats) -> Floats | float:
        return float(self.constants.period)

    def draw(self, canvas: "Canvas") -> None:
        c, (x1, x2, load, switch) = self.constants, self.state
        canvas.box((0.05, 0.12), (0.65, 0.88), palette.LIGHT)
        canvas.text((0.35, 0.03), f"safe current, 0 to {c.most_current:g} A", anchor="mm")
        canvas.text((0.05, 0.94), f"safe voltage, {c.reference:g} +/- {c.tolerance:g} V (up)")
        canvas.line([(0.05, 0.5), (0.65, 0.5)], palette.GREY, 1)
        across = 0.05 + 0.6 * x1 / (c.most_current or 1.0)
        canvas.disc(
            (across, 0.5 + 0.38 * (x2 - c.reference) / (c.tolerance or 1.0)), 7, palette.BLUE
        )
        for row, text in enumerate((f"x1 = {x1:.2f} A", f"x2 = {x2:.2f} V", f"R = {load:g} ohm")):
            canvas.text((0.75, 0.84 - 0.1 * row), text)
        canvas.line([(0.75, 0.25), (0.82, 0.25)])
        canvas.line([(0.93, 0.25), (1, 0.25)])
        lever = [(0.82, 0.25), (0.93, 0.25 if switch == ON else 0.37)]
        canvas.line(lever, palette.ORANGE if switch == ON else palette.GREY, 5)
        canvas.text((0.875, 0.16), "switch", anchor="mm")


BoostConverterVector = BoostConverter.vector
