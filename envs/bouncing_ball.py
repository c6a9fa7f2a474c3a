"""The paper's running example: keep a ball bouncing with as few hits as possible."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models import palette
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import Noise, Uniform
from shieldgym.models.preset import Preset
from shieldgym.spec.transform import Transform
from shieldgym.spec.variables import Variable

if TYPE_CHECKING:
    from shieldgym.models.canvas import Canvas

State = tuple[float, float, float]

IN_AIR, STOP = 0.0, 1.0
HIT = 1
HIT_SHARE, BOUNCE_SHARE, PERIOD_SHARE = 0, 1, 2
PAPER_GRID = "v[-13,13]:1300, p[0,11]:550, location"


class BallConstants(NamedTuple):
    gravity: float = 9.81
    period: float = 0.1
    reach: float = 4.0
    """The least height at which a hit touches the ball."""
    hit_speed: float = 4.0
    hit_share: tuple[float, float] = (0.9, 1.0)
    """The share of a rising ball's speed that a hit turns around."""
    bounce_share: tuple[float, float] = (0.85, 0.97)
    least_rebound: float = 1.0
    hit_cost: float = 1.0


def advance(state: State, action: int, period: float, noise: Any, c: BallConstants) -> State:
    """A hit, if there is one, and then ``period`` seconds of flight in closed form."""
    v, p, location = state
    if location == STOP:
        return v, p, STOP
    if action == HIT and p >= c.reach:
        if v >= 0.0:
            v = -c.hit_speed - noise[HIT_SHARE] * v
        else:
            v = min(v, -c.hit_speed)
    height = p + period * (v - 0.5 * c.gravity * period)
    if height > 0.0:
        return v - c.gravity * period, height, IN_AIR
    impact_speed = math.sqrt(v * v + 2.0 * c.gravity * max(p, 0.0))
    rebound = noise[BOUNCE_SHARE] * impact_speed
    if rebound < c.least_rebound:
        return 0.0, 0.0, STOP
    rising = max(period - (v + impact_speed) / c.gravity, 0.0)
    return rebound - c.gravity * rising, rising * (rebound - 0.5 * c.gravity * rising), IN_AIR


class BouncingBall(CompiledModel):
    """A ball that loses speed at each bounce and must never stop. A decision every 0.1 s."""

    variables = (
        Variable.real("v", -13, 13),
        Variable.real("p", 0, 11),
        Variable.location("location", ["InAir", "Stop"]),
    )
    action_names = ("nohit", "hit")
    Constants = BallConstants
    safe = "location != Stop"
    domain = "p >= 0"
    futile: ClassVar[Mapping[str, str]] = {"hit": "p < reach or v <= -hit_speed"}
    transforms: ClassVar[Mapping[str, Transform]] = {
        "energy": Transform("e = gravity*p + v**2/2", inverse="p = (e - v**2/2) / gravity")
    }
    presets: ClassVar[Mapping[str, Preset]] = {
        "default": Preset(PAPER_GRID, out_of_bounds="safe"),
        "paper": Preset(PAPER_GRID, noise="random", out_of_bounds="safe"),
        "closed": Preset("v[-20,20]:2000, p[0,20]:1000, location", out_of_bounds="unsafe"),
        "energy": Preset(
            "e[0,100]:25, v[-13,13]:26, location",
            out_of_bounds="safe",
            transform="energy",
            certified=False,  # Intervals cannot show that flight keeps the energy in its cell.
        ),
    }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        c = self.constants
        if not 0 < c.gravity * c.period < 2 * c.least_rebound or c.period <= 0:
            raise ShieldGymError(
                "The ball may bounce only once a period, so gravity * period must be positive "
                f"and below {2 * c.least_rebound:g}, twice least_rebound. It is "
                f"{c.gravity * c.period:g}. Shorten the period."
            )

    @staticmethod
    def dynamics(state: State, action: int, noise: Any, c: BallConstants) -> State:
        return advance(state, action, c.period, noise, c)

    @staticmethod
    def cost(state: State, action: int, successor: State, c: BallConstants) -> float:
        return c.hit_cost if action == HIT else 0.0

    def noise(self) -> Sequence[Noise]:
        c = self.constants
        return Uniform("hit_share", *c.hit_share), Uniform("bounce_share", *c.bounce_share)

    def start(self, rng: np.random.Generator) -> State:
        return 0.0, rng.uniform(7, 10), IN_AIR

    def duration(self, noise: Floats) -> Floats | float:
        return float(self.constants.period)

    def draw(self, canvas: "Canvas") -> None:
        v, p, _ = self.state
        # The view widens with a ball that is hit higher than the grid reaches.
        ground, metre = 0.04, 0.86 / max(11.0, p)
        reach, height = ground + metre * self.constants.reach, ground + metre * p
        canvas.box((0, 0), (1, ground), palette.DARK)
        canvas.line([(0, reach), (1, reach)], palette.GREY, 1)
        canvas.text((0, reach + 0.04), "a hit reaches above this line", palette.GREY)
        canvas.disc((0.6, height + 0.04), 10, palette.BLUE)
        if self.last_action == HIT:
            racket = max(height + 0.1, reach)
            canvas.line([(0.55, racket), (0.65, racket)], palette.ORANGE, 5)
        canvas.text((0.8, 0.95), f"p = {p:.1f} m")
        canvas.text((0.8, 0.87), f"v = {v:.1f} m/s")


class RandomPeriodBall(BouncingBall):
    """The ball with 0.05 to 0.1 s between decisions, drawn anew each time, for 120 s."""

    max_time = 120.0
    presets: ClassVar[Mapping[str, Preset]] = {
        # On the paper's grid each step can lose a cell of height, and the start states with it.
        # Flight keeps the energy, so on this grid it loses nothing.
        "default": Preset(
            "e[0,100]:100, v[-15,15]:120, location",
            samples=6,  # The reach cuts across these cells, and 3 samples miss its corners.
            out_of_bounds="safe",
            transform="energy",
            certified=False,
        ),
        "paper": BouncingBall.presets["paper"],
    }

    @staticmethod
    def dynamics(state: State, action: int, noise: Any, c: BallConstants) -> State:
        return advance(state, action, c.period * noise[PERIOD_SHARE], noise, c)

    def noise(self) -> Sequence[Noise]:
        return *super().noise(), Uniform("period_share", 0.5, 1.0)

    def duration(self, noise: Floats) -> Floats | float:
        durations: Floats = self.constants.period * noise[PERIOD_SHARE]
        return durations


BouncingBallVector = BouncingBall.vector
RandomPeriodBallVector = RandomPeriodBall.vector
