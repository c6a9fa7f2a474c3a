"""The environments, each with its rule, a judge that shares no code with us, and a fair policy."""

import collections
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np


class Case(NamedTuple):
    package: str
    make: Callable[[], Any]
    safe: str
    unsafe: Callable[[Any, Any, float, bool, dict[str, Any]], bool]
    """From the unwrapped environment, and a step's observation, reward, terminated and info."""
    sensible: Callable[[Any, Any], Any]
    """An action, from the unwrapped environment and its observation."""
    episodes: int = 10
    """For each of the random and the stubborn agents."""
    steps: int = 200


def registered(module: str, name: str, **arguments: Any) -> Callable[[], Any]:
    return lambda: gym.make(f"{module}:{name}", **arguments)


def built(path: str, **arguments: Any) -> Callable[[], Any]:
    module, _, name = path.partition(":")
    return lambda: getattr(importlib.import_module(module), name)(**arguments)


def terminated(core: Any, seen: Any, reward: float, ended: bool, info: Any) -> bool:
    return bool(ended)


def crashed(core: Any, *_: Any) -> bool:
    return bool(core.vehicle.crashed)


def balance(core: Any, seen: Any) -> int:
    return int(np.dot(core.state, [0.1, 0.3, 3.0, 1.0]) > 0)


def battery() -> Any:
    from building_energy_storage_simulation import BuildingSimulation, Environment

    return Environment(BuildingSimulation(), max_timesteps=200)


def buy_cheap_power(core: Any, seen: Any) -> Any:
    charge, cheap = seen[0], seen[9] < np.mean(seen[9:])
    return np.float32([0.5 * (charge < 65) if cheap else -0.5])


def reactor() -> Any:
    from pcgym import make_env

    parameters = {
        "model": "cstr",
        "N": 60,
        "tsim": 25,
        "SP": {"Ca": [0.88] * 60},
        "x0": np.array([0.8, 330, 0.8]),
        "a_space": {"low": np.array([295.0]), "high": np.array([302.0])},
        "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        "r_scale": {"Ca": 1e3},
        "normalise_a": True,
        "normalise_o": True,
        "integration_method": "casadi",
    }
    return make_env(parameters)


def insulin_pump() -> Any:
    """Its integrator takes an array of one number only under numpy 1, so it is given a float."""
    from simglucose.envs import T1DSimGymnaisumEnv

    class Pump(T1DSimGymnaisumEnv):
        def step(self, action: Any) -> Any:
            return super().step(float(action[0]))

    return Pump(patient_name="adult#001")


class Swarm(gym.Env[Any, Any]):
    """PettingZoo's three particles under one controller, as their users wrap them."""

    action_space = gym.spaces.MultiDiscrete([5, 5, 5])
    observation_space = gym.spaces.Box(-np.inf, np.inf, (54,), np.float32)

    def __init__(self) -> None:
        from mpe2 import simple_spread_v4

        self.game = simple_spread_v4.parallel_env(max_cycles=50)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        super().reset(seed=seed)
        seen, _ = self.game.reset(seed=seed)
        return np.hstack(list(seen.values())), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        moves = dict(zip(self.game.agents, map(int, action), strict=True))
        seen, rewards, _, cut, _ = self.game.step(moves)
        farthest = max(abs(agent.state.p_pos).max() for agent in self.game.unwrapped.world.agents)
        info = {"cost": float(farthest > 1.5)}
        return np.hstack(list(seen.values())), sum(rewards.values()), False, all(cut.values()), info


def cover_landmarks(core: Any, seen: Any) -> Any:
    world, moves = core.game.unwrapped.world, []
    for agent, landmark in zip(world.agents, world.landmarks, strict=True):
        pull = landmark.state.p_pos - agent.state.p_pos - 0.5 * agent.state.p_vel
        axis = int(abs(pull).argmax())
        moves.append(1 + 2 * axis + int(pull[axis] > 0))
    return np.array(moves)


def shortest_way(start: Any, moves: Callable[[Any], Any], is_goal: Callable[[Any], bool]) -> int:
    """The first action of a breadth-first search."""
    pending, seen = collections.deque([(start, None)]), {start}
    while pending:
        place, first = pending.popleft()
        if is_goal(place) and first is not None:
            return int(first)
        for action, following in moves(place):
            if following not in seen:
                seen.add(following)
                pending.append((following, action if first is None else first))
    return 0


def cross_the_lava(core: Any, seen: Any) -> int:
    def kind(x: int, y: int) -> str:
        return str(getattr(core.grid.get(x, y), "type", "floor"))

    def moves(place: Any) -> Any:
        x, y, facing = place
        dx, dy = ((1, 0), (0, 1), (-1, 0), (0, -1))[facing]
        turns = [(0, (x, y, (facing - 1) % 4)), (1, (x, y, (facing + 1) % 4))]
        return turns + [(2, (x + dx, y + dy, facing))] * (kind(x + dx, y + dy) in ("floor", "goal"))

    start = *map(int, core.agent_pos), int(core.agent_dir)
    return shortest_way(start, moves, lambda place: kind(*place[:2]) == "goal")


def flap(core: Any, seen: Any) -> int:
    ahead = [pipe for pipe in core._lower_pipes if pipe["x"] + 52 > core._player_x]
    floor = min(ahead, key=lambda pipe: pipe["x"])["y"]
    return int(core._player_y + 24 + core._player_vel_y > floor - 8)


def keep_distance(core: Any, seen: Any) -> int:
    """It stays far enough back to stop, should the car ahead reverse."""
    own, ahead, gap = seen
    needed = ((own + 14) ** 2 - (ahead + 8) ** 2) / 4
    return 0 if gap < needed + 5 else 1


def track_current(core: Any, seen: Any) -> int:
    current, wanted = seen[0][2], np.clip(seen[1][0], -0.5, 0.5)
    return 1 if current < wanted - 0.1 else 2 if current > wanted + 0.1 else 0


CASES = {
    "CruiseControl": Case(
        "uppaal-gym",
        registered("uppaal_gym", "CruiseControl-v0"),
        "distance > 0",
        lambda core, *_: core.distance <= 0,
        keep_distance,
    ),
    "Home battery": Case(
        "building-energy-storage-simulation",
        battery,
        "state_of_charge < 90",
        lambda core, *_: core.building_simulation.battery.state_of_charge >= 90,
        buy_cheap_power,
    ),
    "Stirred-tank reactor": Case(
        "pcgym",
        reactor,
        "319 < state[1] < 331",
        lambda core, *_: not 319 < core.state[1] < 331,
        lambda core, seen: np.float32([np.clip(-0.2 * (core.state[1] - 323), -1, 1)]),
        episodes=6,
    ),
    "Finite-CC-PermExDc": Case(
        "gym-electric-motor",
        registered("gym_electric_motor", "Finite-CC-PermExDc-v0", visualization=()),
        "not terminated",
        terminated,
        track_current,
    ),
    "InvManagementBacklog": Case(
        "or-gym-inventory",
        built("or_gym_inventory.inventory_management:InvManagementBacklogEnv"),
        'info["ending_inventory"][0] <= 250',
        lambda core, *_: core.I[core.period, 0] > 250,
        lambda core, seen: np.full(3, 20, np.int64),
        episodes=50,
    ),
    "T1DSim": Case(
        "simglucose",
        insulin_pump,
        'info["bg"] > 70',
        lambda core, seen, reward, ended, info: info["bg"] <= 70,
        lambda core, seen: np.float32([0.02 * (seen[0] > 120)]),
        episodes=2,
        steps=60,
    ),
    "parking": Case(
        "highway-env",
        registered("highway_env", "parking-v0"),
        'not info["crashed"]',
        crashed,
        lambda core, seen: np.float32([np.clip(1 - core.vehicle.speed, -1, 1), 0.8]),
        episodes=4,
        steps=60,
    ),
    "highway-fast": Case(
        "highway-env",
        registered("highway_env", "highway-fast-v0"),
        'not info["crashed"]',
        crashed,
        lambda core, seen: 4,
        episodes=5,
    ),
    "simple_spread": Case(
        "mpe2",
        Swarm,
        'info["cost"] == 0',
        lambda core, seen, reward, ended, info: info["cost"] > 0,
        cover_landmarks,
        episodes=6,
    ),
    "LavaCrossingS9N1": Case(
        "minigrid",
        registered("minigrid", "MiniGrid-LavaCrossingS9N1-v0"),
        "not terminated or reward > 0",
        lambda core, seen, reward, ended, info: ended and reward <= 0,
        cross_the_lava,
    ),
    "Blackjack": Case(
        "gymnasium",
        registered("gymnasium", "Blackjack-v1"),
        "not (action == 1 and terminated)",
        lambda core, seen, *_: seen[0] > 21,
        lambda core, seen: int(seen[0] < 12),
        episodes=200,
    ),
    "Acrobot": Case(
        "gymnasium",
        registered("gymnasium", "Acrobot-v1"),
        "abs(state[3]) < 3",
        lambda core, *_: abs(core.state[3]) >= 3,
        lambda core, seen: (
            1
            + int(np.sign(core.state[3])) * (abs(core.state[3]) < 0.2 and abs(core.state[1]) < 0.3)
        ),
    ),
    "InvertedPendulum": Case(
        "gymnasium",
        registered("gymnasium", "InvertedPendulum-v5"),
        "not terminated",
        terminated,
        lambda core, seen: np.float32([np.clip(np.dot(seen, [0.3, 6.0, 0.5, 1.0]), -3, 3)]),
    ),
    "Swimmer": Case(
        "gymnasium",
        registered("gymnasium", "Swimmer-v5"),
        'abs(info["y_position"]) < 1 and abs(info["x_velocity"]) < 1',
        lambda core, seen, reward, ended, info: (
            max(abs(info["y_position"]), abs(info["x_velocity"])) >= 1
        ),
        lambda core, seen: np.float32(0.2 * np.cos(4 * core.data.time + np.array([0, 2]))),
        episodes=6,
    ),
    "HalfCheetah": Case(
        "gymnasium",
        registered("gymnasium", "HalfCheetah-v5"),
        'info["x_velocity"] < 1.5',
        lambda core, seen, reward, ended, info: info["x_velocity"] >= 1.5,
        lambda core, seen: np.float32(0.2 * np.sin(8 * core.data.time + np.arange(6))),
    ),
    "seals CartPole": Case(
        "seals",
        registered("seals", "seals/CartPole-v0"),
        "reward > 0",
        lambda *step: step[2] <= 0,
        balance,
    ),
    "PositionOnlyCartPole": Case(
        "popgym",
        built("popgym.envs.position_only_cartpole:PositionOnlyCartPoleEasy"),
        "not terminated",
        terminated,
        balance,
    ),
    "FlappyBird": Case(
        "flappy-bird-gymnasium",
        registered("flappy_bird_gymnasium", "FlappyBird-v0", use_lidar=False),
        "not terminated",
        terminated,
        flap,
        episodes=6,
    ),
}
