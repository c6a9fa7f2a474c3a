"""The water tank: never dry, never full, and pump when it is cheap.

The paper gives only its outline and its 168 cells. The constants are ours.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.models import palette
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.preset import Preset
from shieldgym.spec.variables import Variable

if TYPE_CHECKING:
    from shieldgym.models.canvas import Canvas

State = tuple[float, float]

PHASES = 8
PRESET = Preset("level[0,20], phase[0,7]")


class TankConstants(NamedTuple):
    capacity: int = 20
    inflow: int = 3
    outflow: tuple[int, ...] = (1, 2, 3, 4, 3, 2, 1, 0)
    price: tuple[float, ...] = (1.0, 1.0, 3.0, 3.0, 3.0, 3.0, 1.0, 1.0)


class WaterTank(CompiledModel):
    """A pump that fills a tank, against an outflow and a price that follow a cycle of 8 steps."""

    variables = (Variable.integer("level", 0, 20), Variable.integer("phase", 0, PHASES - 1))
    action_names = ("off", "on")
    Constants = TankConstants
    safe = "0 < level < capacity"
    presets: ClassVar[Mapping[str, Preset]] = {"default": PRESET, "paper": PRESET}

    @staticmethod
    def dynamics(state: State, action: int, noise: Any, c: TankConstants) -> State:
        level, phase = state
        level = level + c.inflow * action - c.outflow[int(phase) % PHASES]
        return min(max(level, 0), c.capacity), (phase + 1) % PHASES

    @staticmethod
    def cost(state: State, action: int, successor: State, c: TankConstants) -> float:
        return action * c.price[int(state[1]) % PHASES]

    def start(self, rng: np.random.Generator) -> State:
        return 10.0, 0.0

    def draw(self, canvas: "Canvas") -> None:
        c, (level, phase) = self.constants, self.state
        canvas.box((0.15, 0), (0.45, 0.85 * level / max(c.capacity, 1)), palette.BLUE)
        canvas.line([(0.15, 0.85), (0.15, 0), (0.45, 0), (0.45, 0.85)], width=3)
        pump = palette.ORANGE if self.last_action else palette.GREY
        canvas.line([(0, 0.95), (0.22, 0.95), (0.22, 0.87)], pump, 8)
        canvas.text((0.3, 0.93), f"level {level:g}")
        for base, name, values in ((0.55, "outflow", c.outflow), (0.05, "price", c.price)):
            canvas.text((0.6, base + 0.37), name)
            for i, value in enumerate(values):
                left, top = 0.6 + 0.05 * i, base + 0.01 + 0.3 * value / (max(values) or 1)
                colour = palette.DARK if i == phase else palette.LIGHT
                canvas.box((left, base), (left + 0.04, top), colour)


WaterTankVector = WaterTank.vector
