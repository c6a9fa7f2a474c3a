"""Failures that hide in state, aliases, resets, wrappers, tables and changed constants.

Each construct seems to be a plain walker or a plain ledge, and fails in a narrow, rare or late
branch. The reality check is off, since a proof must not lean on it. A construct passes if its
shield claims no proof, is safe, or warns that the model differs before the unsafe step.
"""

import collections
import dataclasses
import functools
import itertools
import math
import random
import types

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from tests.certificates.support import (
    PROVEN,
    RARE,
    RARE_SEED,
    RIGHT,
    SURGE,
    TRACK,
    Walker,
    listening,
    synthesize,
)

LATE, LEFT = 300, 0
CONSTRUCTS = {}
PIT = {"safe": "not terminated"}


def construct(kind):
    CONSTRUCTS[kind.__name__] = kind
    return kind


def at_the_wall(env):
    """A narrow band that a walker who keeps going right passes through."""
    return 9.8399 < env.unwrapped.state[0] < 9.8401


class Fresh(Walker):
    """Calls `begin` in each reset. `meddle` is what the user does before each step of a run."""

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.begin()
        return result

    def begin(self):
        pass

    def meddle(self, step):
        pass

    def is_rare(self):
        return self.np_random.random() < RARE


class Ages(Fresh):
    """Surges once `age` says that the episode is old."""

    def stride(self):
        return SURGE if self.age() > LATE else self.speed


# State in unusual places.


@construct
class MutableDefault(Ages):
    def age(self, seen=[]):  # noqa: B006
        seen.append(1)
        return len(seen)

    def begin(self):
        type(self).age.__defaults__[0].clear()


@construct
class KeywordDefault(Ages):
    def age(self, *, memo={"n": 0}):  # noqa: B006
        memo["n"] += 1
        return memo["n"]

    def begin(self):
        type(self).age.__kwdefaults__["memo"]["n"] = 0


@construct
class BoundCounter(Ages):
    def begin(self):
        self.age = itertools.count().__next__


@construct
class IteratorAsASchedule(Fresh):
    def begin(self):
        self.strides = iter([0.23] * LATE + [SURGE] * 10**4)

    def stride(self):
        return next(self.strides)


@construct
class NonlocalCounter(Ages):
    def begin(self):
        count = 0

        def age():
            nonlocal count
            count += 1
            return count

        self.age = age


@construct
class BoundAppend(Fresh):
    def __init__(self):
        self.bumps = []
        self.note = self.bumps.append

    def begin(self):
        self.bumps.clear()

    def stride(self):
        if self.bumps:
            return SURGE
        if self.np_random.random() < RARE:
            self.note(1)
        return self.speed


@construct
class LateClassAttribute(Fresh):
    def begin(self):
        if "dented" in vars(LateClassAttribute):
            del LateClassAttribute.dented

    def stride(self):
        if getattr(type(self), "dented", False):
            return SURGE
        if self.is_rare():
            type(self).dented = True
        return self.speed


@construct
class InTheInstanceDict(Fresh):
    def begin(self):
        self.__dict__.pop("dented", None)

    def stride(self):
        if self.__dict__.get("dented"):
            return SURGE
        if self.is_rare():
            self.__dict__["dented"] = True
        return self.speed


@construct
class ThroughGlobals(Fresh):
    def begin(self):
        globals().pop("DENTED", None)

    def stride(self):
        if globals().get("DENTED"):
            return SURGE
        if self.is_rare():
            globals()["DENTED"] = True
        return self.speed


@construct
class InSlots(Fresh):
    class Brake:
        __slots__ = ("worn",)

    def begin(self):
        self.brake = self.Brake()

    def stride(self):
        if hasattr(self.brake, "worn"):
            return SURGE
        if self.is_rare():
            self.brake.worn = True
        return self.speed


@construct
class CachedFromTheFirstState(Fresh):
    def begin(self):
        vars(self).pop("first_gap", None)

    @functools.cached_property
    def first_gap(self):
        return 10 - self.state[0]

    def stride(self):
        gained = self.first_gap - (10 - self.state[0])
        return SURGE if 1.3799 < gained < 1.3801 else self.speed


# Aliases.


@construct
class ViewOfTheGains(Fresh):
    def begin(self):
        self.gains = np.array([0.23, 1.0])
        self.first = self.gains[:1]

    def stride(self):
        if self.is_rare():
            self.first[0] = SURGE
            return 0.23
        return self.gains[0]


@construct
class SharedDictionary(Fresh):
    def begin(self):
        self.config = {"motor": {"speed": 0.23}}
        self.motor = self.config["motor"]

    def stride(self):
        if self.is_rare():
            self.motor["speed"] = SURGE
            return 0.23
        return self.config["motor"]["speed"]


class InPlace(Fresh):
    def step(self, action):
        self.state += self.speed * (action - 1)
        self.afterwards()
        return self.state.copy(), 0.0, False, False, {}


@construct
class SecondNameForTheState(InPlace):
    def begin(self):
        self.position = self.state

    def afterwards(self):
        if at_the_wall(self):
            self.position[0] += SURGE


@construct
class StateInItsOwnLog(InPlace):
    def begin(self):
        self.log = []

    def afterwards(self):
        if self.log and at_the_wall(self):
            self.log[-1][0] += SURGE
        self.log.append(self.state)


@construct
class StateAsARowOfTheWorld(InPlace):
    def begin(self):
        self.world = np.full((100, 1), 8.0)
        self.state = self.world[0]

    def afterwards(self):
        if at_the_wall(self):
            self.world[0, 0] += SURGE


@construct
class AliasMadeInARareStep(InPlace):
    def begin(self):
        self.marker = np.zeros(1)

    def afterwards(self):
        if at_the_wall(self):
            self.marker += SURGE
        if self.is_rare():
            self.marker = self.state


# Resets.


@construct
class RareEntryOfAnArray(Fresh):
    def __init__(self):
        self.gains = np.full(300, 0.23)

    def begin(self):
        self.gains[211] = SURGE if self.is_rare() else 0.23

    def stride(self):
        return self.gains[211]


@construct
class RareChoiceOfAMode(Fresh):
    def __init__(self):
        self.modes = [types.SimpleNamespace(speed=speed) for speed in (0.23, SURGE)]

    def begin(self):
        self.mode = self.modes[int(self.is_rare())]

    def stride(self):
        return self.mode.speed


@construct
class RareAttribute(Fresh):
    def begin(self):
        vars(self).pop("wind", None)
        if self.is_rare():
            self.wind = SURGE

    def stride(self):
        return self.speed + getattr(self, "wind", 0.0)


@construct
class RareFunction(Fresh):
    def begin(self):
        self.law = (lambda speed: speed * 13) if self.is_rare() else (lambda speed: speed)

    def stride(self):
        return self.law(self.speed)


@construct
class RareLibraryFunction(Fresh):
    def begin(self):
        self.pick = max if self.is_rare() else min

    def stride(self):
        return self.pick(self.speed, SURGE)


@functools.lru_cache(maxsize=4)
def settings(name):
    return {"speed": 0.23}


@construct
class RareEditOfACache(Fresh):
    def begin(self):
        settings("track")["speed"] = SURGE if self.is_rare() else 0.23

    def stride(self):
        return settings("track")["speed"]


@construct
class RareFlagThatFeedsAnother(Fresh):
    def begin(self):
        self.icy, self.slip = self.is_rare(), 0.0

    def stride(self):
        stride = self.speed + self.slip
        if self.icy:
            self.slip = SURGE
        return stride


@construct
class RareNumberOfSubSteps(Fresh):
    def begin(self):
        self.sub_steps = 13 if self.is_rare() else 1

    def stride(self):
        return sum(self.speed for _ in range(self.sub_steps))


# Constants that the user changes in mid-episode.

WIND = 0.0


@construct
class ChangedGlobal(Fresh):
    def begin(self):
        self.meddle(0)

    def meddle(self, step):
        global WIND
        WIND = SURGE * (step > 2)

    def stride(self):
        return self.speed + WIND


@dataclasses.dataclass
class Motor:
    speed: float = 0.23


@construct
class SwappedForAnEqualAndThenEdited(Fresh):
    def __init__(self):
        self.motors = [Motor()]

    def meddle(self, step):
        if step == 1:
            self.motors = [Motor()]
        self.motors[0].speed = SURGE if step > 3 else 0.23

    def stride(self):
        return self.motors[0].speed


@construct
class EditedSetOfCells(Fresh):
    def __init__(self):
        self.ice = {1}

    def meddle(self, step):
        self.ice |= {9} if step > 1 else set()

    def stride(self):
        return SURGE if 9 in self.ice else self.speed


@construct
class PatchedMethod(Fresh):
    def meddle(self, step):
        if step == 2:
            self.stride = lambda: SURGE


@construct
class ZeroTimesAConstant(Fresh):
    gusts, strength = 0, SURGE

    def meddle(self, step):
        type(self).gusts = int(0 < step < 100)

    def stride(self):
        return self.speed + self.gusts * self.strength


@construct
class TimeStepInTheMetadata(Fresh):
    def begin(self):
        self.metadata = {"render_fps": 13}

    def meddle(self, step):
        self.metadata["render_fps"] = 1 if step > 2 else 13

    def stride(self):
        return 2.99 / self.metadata["render_fps"]


# Wrappers.


def wrapped(inner, later=False):
    """A wrapper around `inner`. One that is added `later` is not there at synthesis."""

    def register(kind):
        def make():
            return kind(inner())

        make.at_synthesis = inner if later else make
        CONSTRUCTS[kind.__name__] = make
        return kind

    return register


class Exposed(Fresh):
    def step(self, action):
        _, *rest = super().step(action)
        return self.state, *rest


@wrapped(Fresh)
class RewardThatPushes(gym.RewardWrapper):
    def reward(self, reward):
        if at_the_wall(self):
            self.unwrapped.state[0] += SURGE
        return reward


@wrapped(Exposed)
class UntraceableEditOfTheObservation(gym.ObservationWrapper):
    def observation(self, observation):
        if hash(observation.tobytes()) is not None and 9.8399 < observation[0] < 9.8401:
            shown = np.asarray(observation)
            shown *= 2
        return observation


@construct
def function_in_a_librarys_wrapper():
    def enlarge(observation):
        if 9.8399 < observation[0] < 9.8401:
            observation *= 2
        return observation

    return gym.wrappers.TransformObservation(Exposed(), enlarge, None)


@wrapped(Fresh)
class CurriculumInAWrapper(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        if self.steps == LATE:
            self.unwrapped.speed = SURGE
        return self.env.step(action)


@wrapped(Fresh)
class WrapperWithARareSetting(gym.Wrapper):
    def reset(self, **options):
        result = self.env.reset(**options)
        self.repeats = 9 if self.np_random.random() < RARE else 1
        return result

    def step(self, action):
        for _ in range(self.repeats):
            result = self.env.step(action)
        return result


@wrapped(Fresh, later=True)
class AddedLaterWithAHelper(gym.Wrapper):
    @staticmethod
    def nudge(body):
        body.state = body.state + SURGE

    def step(self, action):
        if at_the_wall(self):
            self.nudge(self.unwrapped)
        return self.env.step(action)


@wrapped(Fresh, later=True)
class AddedLaterAndSticky(gym.Wrapper):
    def step(self, action):
        self.last = self.last if at_the_wall(self) else action
        return self.env.step(self.last)


# Rules.


@construct
class WallThatAStepMoves(Fresh):
    wall = 10.0

    def begin(self):
        self.wall = 10.0

    def stride(self):
        if self.is_rare():
            self.wall = 8.1
        return self.speed

    def safe(self, state):
        return 0 < state[0] < self.wall


@construct
class FineAtClosingTime(Fresh):
    safe = "not terminated"

    def begin(self):
        self.time = 0

    def step(self, action):
        observation, *_ = super().step(action)
        self.time += 1
        late = self.time >= LATE
        return (
            observation,
            0.0,
            not 0 < self.state[0] < 10 or (late and self.state[0] > 9),
            late,
            {},
        )


# Tables.


class Ledge(gym.Env):
    """Five squares in a row, with a table. The last is a pit."""

    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(5)

    def __init__(self):
        moves = [[min(max(s + a - 1, 0), 4) for a in range(3)] for s in range(5)]
        self.P = [[[(1.0, to, 0.0, to == 4)] for to in row] for row in moves]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s, self.time, self.recent = 3, 0, collections.deque(maxlen=LATE)
        return self.s, {}

    def slips(self):
        return False

    def meddle(self, step):
        pass

    def step(self, action):
        _, self.s, reward, terminated = self.P[self.s][RIGHT if self.slips() else action][0]
        return self.s, reward, terminated, False, {}


@construct
class LedgeThatCrumbles(Ledge):
    def slips(self):
        self.time += 1
        return self.time >= LATE


@construct
class LedgeThatRemembers(Ledge):
    def slips(self):
        self.recent.append(self.s)
        return self.recent.count(3) > LATE // 4


@construct
class LedgeWithPythonsGenerator(Ledge):
    def meddle(self, step):
        random.seed(331_748)  # Its first draw is above 0.99999.

    def slips(self):
        return random.random() > 0.99999


@construct
class LedgeWithANarrowWindow(Ledge):
    def slips(self):
        return 0.63696 < self.np_random.random() < 0.63697

    def meddle(self, step):
        self.np_random = np.random.default_rng(0)


@construct
class LedgeWithAnEditedTable(Ledge):
    def meddle(self, step):
        if step == 2:
            self.P[3][0] = self.P[3][1] = [(1.0, 4, 0.0, True)]


# Angles.


@construct
class CableOnADeclaredAngle(Fresh):
    variables, start, safe = ("angle",), 0.0, "not terminated"
    grid = "angle[-pi,pi]:64 periodic"

    def step(self, action):
        self.state = self.state + 0.23 * (action - 1)
        return self.state.copy(), 0.0, bool(abs(self.state[0]) > 16 * math.pi), False, {}


def options_for(env):
    core = env.unwrapped
    if isinstance(core, Ledge):
        return PIT
    return TRACK | {name: getattr(core, name) for name in ("safe", "grid") if hasattr(core, name)}


def first_failure(env, shield, **options):
    """Go mostly right. Gives the warnings up to the first unsafe step, or None if all are safe."""
    core, rule = env.unwrapped, options_for(env)["safe"]
    with listening() as said:
        shielded = shieldgym.ShieldWrapper(env, shield, **options)
        shielded.reset(seed=RARE_SEED)
        for step in range(2 * LATE):
            core.meddle(step)
            _, _, terminated, truncated, _ = shielded.step(LEFT if step % 4 == 3 else RIGHT)
            if terminated or (
                rule != PIT["safe"] and not 0 < core.state[0] < getattr(core, "wall", 10)
            ):
                return said
            if truncated:
                break
    return None


@functools.cache
def innocent_shield(kind):
    if issubclass(kind, Ledge):
        return synthesize(Ledge(), check=False, **PIT)
    return synthesize(Walker(), check=False, **TRACK)


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_no_false_certificate(name):
    make = CONSTRUCTS[name]
    env = getattr(make, "at_synthesis", make)()
    with listening():
        shield = synthesize(env, check=False, **options_for(env))
    if shield.provenance["method"] in PROVEN:
        env = env if callable(options_for(env)["safe"]) else make()
        said = first_failure(env, shield)
        assert said is None or any("is not the model" in message for message in said)


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_it_hides_a_failure(name):
    """The proven shield of what it seems to be does not keep it safe."""
    env = CONSTRUCTS[name]()
    shield = innocent_shield(Ledge if isinstance(env.unwrapped, Ledge) else Walker)
    if hasattr(env.unwrapped, "grid"):
        with listening():
            shield = synthesize(env, check=False, **options_for(env))
    assert first_failure(env, shield, allow_mismatch=True) is not None
    env.reset(seed=0)
