"""The water tank: never dry, never full, and pump when it is cheap.

The paper gives only its outline and its 168 cells. The constants are ours.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.models.compiled import CompiledModel
from shieldgym.models.preset import Preset
from shieldgym.space.variables import Variable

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


WaterTankVector = WaterTank.vector
