"""The random walk: cover a distance before time runs out, slowly and cheaply if possible."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.models import palette
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import Noise, Uniform
from shieldgym.models.preset import Preset
from shieldgym.spec.variables import Variable

if TYPE_CHECKING:
    from shieldgym.models.canvas import Canvas

State = tuple[float, float]

FAST = 1
GRID = "x[0,1.25]:200, t[0,1.25]:200"


class WalkConstants(NamedTuple):
    slow_step: tuple[float, float] = (0.10, 0.12)
    """What a step adds to x and to t, before noise."""
    fast_step: tuple[float, float] = (0.17, 0.05)
    spread: float = 0.04
    slow_cost: float = 1.0
    fast_cost: float = 3.0
    distance: float = 1.0
    deadline: float = 1.0


class RandomWalk(CompiledModel):
    """Reach x = 1 before t = 1, with a slow, cheap step or a fast, dear one."""

    variables = (Variable.real("x", 0, 1.25), Variable.real("t", 0, 1.25))
    action_names = ("slow", "fast")
    Constants = WalkConstants
    safe = "t < deadline"
    goal = "x >= distance"
    presets: ClassVar[Mapping[str, Preset]] = {
        "default": Preset(GRID, samples=4, out_of_bounds="unsafe"),
        "paper": Preset(GRID, samples=4, noise="random", repeats=20, out_of_bounds="unsafe"),
    }

    @staticmethod
    def dynamics(state: State, action: int, noise: Any, c: WalkConstants) -> State:
        x, t = state
        if x >= c.distance:
            return x, t
        dx, dt = c.fast_step if action == FAST else c.slow_step
        return x + dx + noise[0], t + dt + noise[1]

    @staticmethod
    def cost(state: State, action: int, successor: State, c: WalkConstants) -> float:
        return c.fast_cost if action == FAST else c.slow_cost

    def noise(self) -> Sequence[Noise]:
        spread = self.constants.spread
        return Uniform("x_noise", -spread, spread), Uniform("t_noise", -spread, spread)

    def start(self, rng: np.random.Generator) -> State:
        return 0.0, 0.0

    def draw(self, canvas: "Canvas") -> None:
        c, edge = self.constants, 0.8
        canvas.box((0, 0), (edge, edge), palette.LIGHT)
        canvas.box((edge, 0), (1, edge), palette.GREEN)
        canvas.box((0, edge), (1, 1), palette.DARK)
        canvas.text((0.9, 0.05), "goal", palette.WHITE, "mm")
        canvas.text((0.5, 0.95), "too late", palette.WHITE, "mm")
        x, t = self.state
        canvas.text((0.02, 0.74), f"x = {x:.2f} (across), t = {t:.2f} (up)")
        place = edge * x / (c.distance or 1.0), edge * t / (c.deadline or 1.0)
        canvas.disc(place, 9, palette.WHITE)
        canvas.disc(place, 7, palette.BLUE)


RandomWalkVector = RandomWalk.vector
