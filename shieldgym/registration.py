"""The built-in models' names. They are entry-point strings, so nothing loads until it is made."""

from typing import NamedTuple

import gymnasium as gym


class BuiltIn(NamedTuple):
    id: str
    entry_point: str
    max_episode_steps: int


BUILT_IN = {
    "bouncing_ball": BuiltIn("shieldgym/BouncingBall-v0", "bouncing_ball:BouncingBall", 1200),
    "bouncing_ball_random_period": BuiltIn(
        "shieldgym/BouncingBallRandomPeriod-v0", "bouncing_ball:RandomPeriodBall", 2400
    ),
    "boost_converter": BuiltIn(
        "shieldgym/BoostConverter-v0", "boost_converter:BoostConverter", 120
    ),
    "random_walk": BuiltIn("shieldgym/RandomWalk-v0", "random_walk:RandomWalk", 100),
    "water_tank": BuiltIn("shieldgym/WaterTank-v0", "water_tank:WaterTank", 200),
}


def register_built_in() -> None:
    for model in BUILT_IN.values():
        if model.id not in gym.registry:
            entry_point = f"shieldgym.envs.{model.entry_point}"
            gym.register(
                model.id,
                entry_point,
                vector_entry_point=f"{entry_point}Vector",
                max_episode_steps=model.max_episode_steps,
            )
