"""Parts are split only where no path of the step, however narrow, ties them together."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from shieldgym.adapters.parts.reading import parts_of, read_whole
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.spec.components import Components
from shieldgym.tracing.programs.program import NotTraceable
from tests.carts import BranchingCarts, Carts, Copies, MaskedCarts, between_walls

APART, TIED = [(0,), (1,), (2,)], [(0, 2), (1,)]
WALLS, NO_END = between_walls(3), between_walls(3) + " and not terminated"


def split(env, safe):
    components = Components.of(env.action_space)
    return parts_of(read_whole(env, ModelOptions(safe=safe), components), components)


class Bumps(Carts):
    def move(self, x, v, action):
        if 9.9 < x[0] < 9.900001 and action[0] == 2:
            v[2] += 1
        return super().move(x, v, action)


class PushesAnother(Carts):
    def move(self, x, v, action):
        for i in range(3):
            v[i] += 0.1 * (i == 0 and action[2] == 1 and v[0] == 0.125)
        return super().move(x, v, action)


class ByFlags(Carts):
    """Nothing that is computed from one cart is added to another."""

    def move(self, x, v, action):
        near = [bool(own > 9.99) for own in x]
        if near[0] + near[2] == 2:
            v[0] = 0
        return super().move(x, v, action)


class CarriesOver(Carts):
    def move(self, x, v, action):
        for i in (1, 0, 2):
            if i != 2 or x[i] < 9.999:
                push = 0.43 * (action[i] - 1)
            v[i] += push
        x += 0.2 * v
        return 0.0, False


class SharesAGust(Carts):
    def move(self, x, v, action):
        gusts = self.np_random.uniform(-0.1, 0.1, 3)
        for i in range(3):
            v[i] += gusts[0] if i == 2 and x[i] > 9.999 else gusts[i]
        return super().move(x, v, action)


class EndsTogether(Carts):
    def move(self, x, v, action):
        super().move(x, v, action)
        return 0.0, any(v > 9) or bool(x[0] > 9.999 and x[2] < 0.001)


class PaysTogether(Carts):
    def move(self, x, v, action):
        super().move(x, v, action)
        return (-1.0 if x[0] - x[2] > 9.999 else 0.0), False


class FailsTogether(Carts):
    def move(self, x, v, action):
        if x[0] > 9.999 and x[2] < 0.001:
            raise ValueError
        return super().move(x, v, action)


class Counts(Carts):
    def move(self, x, v, action):
        super().move(x, v, action)
        return 0.0, bool((x < 0).sum() > 0 or x.max() > 10)


@pytest.mark.parametrize(
    ("kind", "safe", "expected"),
    [
        (Bumps, WALLS, TIED),
        (PushesAnother, WALLS, TIED),
        (ByFlags, WALLS, TIED),
        (CarriesOver, WALLS, TIED),
        (SharesAGust, WALLS, TIED),
        (EndsTogether, NO_END, TIED),
        (EndsTogether, WALLS, APART),
        (PaysTogether, WALLS + " and reward >= 0", TIED),
        (PaysTogether, WALLS, APART),
        (FailsTogether, WALLS, TIED),
        (Carts, WALLS + " and x0 - x2 < 9", TIED),
        (Counts, "not terminated", APART),
        (Carts, "0 < x1 < 10", [(1,)]),
    ],
)
def test_a_narrow_coupling_ties_parts_together(kind, safe, expected):
    assert [part.components for part in split(kind(), safe)] == expected


class Remembers(Carts):
    """The first cart leaves a mark, outside the state, that pushes the last one a step later."""

    mark = False

    def move(self, x, v, action):
        for i in range(3):
            if i == 2 and self.mark:
                v[i] += 1
        for i in range(3):
            if i == 0 and 9.9 < x[i] < 9.900001:
                self.mark = True
        return super().move(x, v, action)


class Nudge(gym.Wrapper):
    def step(self, action):
        state = self.env.unwrapped.state
        if 9.9 < state[0] < 9.900001:
            state[5] += 1
        return self.env.step(action)


@pytest.mark.parametrize(
    ("make", "reason"),
    [(Remembers, "hidden state: `mark`"), (lambda: Nudge(Carts()), "wrapper Nudge changes")],
)
def test_a_coupling_outside_the_step_prevents_any_split(make, reason):
    with pytest.raises(NotTraceable, match=reason):
        split(make(), WALLS)


class Unequal(Carts):
    def move(self, x, v, action):
        v[1] *= 0.999
        return super().move(x, v, action)


def test_only_equal_parts_share_a_proof():
    first, second, third = (part.key for part in split(Unequal(), WALLS))
    assert first == third != second
    first, second, third = (part.key for part in split(Carts(), WALLS.replace("x2 < 10", "x2 < 9")))
    assert first == second != third


@pytest.mark.parametrize(
    ("env", "spread"), [(BranchingCarts(10), 7.0), (Copies("CartPole-v1", 2), 0.4)]
)
def test_the_parts_together_step_as_the_environment_does(env, spread):
    parts, rng = split(env, "not terminated"), np.random.default_rng(0)
    assert [part.components for part in parts] == list(zip(range(len(parts))))
    assert len({part.key for part in parts}) == 1
    simulators = [part.environment.simulator for part in parts]
    whole, ends = simulators[0].stepped._whole, set()
    for _ in range(200):
        state = whole.starts[0] + rng.uniform(-spread, spread, len(whole.variables)) * rng.random()
        action = rng.integers(env.action_space.nvec)
        after, _, terminated = whole.hook(state, action)
        ended = False
        for own, digit in zip(simulators, action, strict=True):
            outcome = own.step(state[own.stepped.rows, None], digit, np.empty((0, 1)))
            assert outcome.states[:, 0] == pytest.approx(after[own.stepped.rows], rel=1e-12)
            ended |= outcome.terminated[0]
        assert ended == terminated
        ends.add(terminated)
    assert ends == {False, True}


def test_each_part_declares_its_own_noise():
    parts = split(MaskedCarts(3), "not terminated")
    for one, other in itertools.pairwise(parts):
        assert one.key == other.key
    (gust,) = parts[2].environment.simulator.noise
    assert gust.bounds == pytest.approx((-0.02, 0.02))
