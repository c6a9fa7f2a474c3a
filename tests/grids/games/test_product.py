"""Shields for rules over time, against a game over histories."""

import itertools
import random
import warnings
from typing import NamedTuple

import shieldgym
from shieldgym import CompiledModel, Uniform, Variable
from tests.rules import gist, holds, random_rule, text_of
from tests.toys import QUIET, Table, naive_game

LEAVES = [
    ("test", text) for text in ("s > 1", "s == 0", "action == 0", "action == 1", "s > action")
]
LEAVES += [("changed", "action"), ("changed", "s")]


def random_table(rng):
    """Some of its steps end the episode."""
    n, n_actions = rng.randint(3, 5), rng.randint(2, 3)
    env = Table(
        [[rng.sample(range(n), rng.choice([1, 1, 2])) for _ in range(n_actions)] for _ in range(n)]
    )
    for state, row in enumerate(env.P):
        row[0].append((0.5, (state + 1) % n, 0.0, False))
        if rng.random() < 0.2:
            row[-1][0] = (*row[-1][0][:3], True)
    return env


def game_over_histories(steps, rule, shield):
    """Each position is a cell with a history, and the memory that the shield has after it.

    `steps[cell][action]` is like a table's P, and cell c holds the states from c up to c + 1.
    """
    actions = range(len(steps[0]))
    waiting = [(s, (), (0.0,)) for s in range(len(steps))]
    positions, successors = {(s, gist(rule, ()), memory) for s, _, memory in waiting}, {}
    for s, trace, memory in waiting:
        for action in actions:
            reached = successors[(s, gist(rule, trace), memory), action] = set()
            for _, after, _, ended in steps[s][action]:
                longer = (*trace, (action, after))
                if not holds(rule, longer) or not 0 <= after < len(steps):
                    reached.add("bad")
                elif not ended:
                    following = tuple(shield.next_memory(memory, [s], action, [after]))
                    reached.add(position := (int(after), gist(rule, longer), following))
                    if position not in positions:
                        positions.add(position)
                        waiting.append((int(after), longer, following))
    return naive_game(positions, actions, successors, lambda position: True)


def test_masks_agree_with_a_game_over_histories(tmp_path):
    rng, masks = random.Random(0), []
    for _ in range(80):
        env = random_table(rng)
        premise = ("and", rng.choice(LEAVES[2:]), random_rule(rng, LEAVES, 2))
        rule = ("implies", premise, random_rule(rng, LEAVES, 2))
        with warnings.catch_warnings(action="ignore", category=shieldgym.ShieldGymWarning):
            made = shieldgym.synthesize(env, safe=text_of(rule), check=False, workers=1, **QUIET)
        made.save(tmp_path / "shield.json")
        shield = shieldgym.load(tmp_path / "shield.json")
        assert shield.document() == made.document()
        assert shield.provenance["method"] == "exact"
        for (s, _, memory), allowed in game_over_histories(env.P, rule, shield).items():
            assert shield.mask([s], memory).tolist() == allowed, text_of(rule)
            masks.append(allowed)
    assert sum(any(mask) and not all(mask) for mask in masks) > 200
    assert sum(not any(mask) for mask in masks) > 50


class Slide(CompiledModel):
    variables = (Variable.real("s", 0, 6),)
    action_names = ("down", "stay", "up")
    safe = "true"

    class Constants(NamedTuple):
        slope: float = 0.8
        push: float = 1.0

    @staticmethod
    def dynamics(state, action, noise, c):
        return (3.013 + c.slope * (state[0] - 3) + c.push * (action - 1) + noise[0],)

    def noise(self):
        return (Uniform("gust", -0.1, 0.1),)

    def start(self, rng):
        return (3.0,)

    def pieces(self, cell, action):
        """A step into each piece of a cell's image, cut at the edges and at `THRESHOLDS`."""
        low, high = (
            self.dynamics([cell + side], action, [0.2 * side - 0.1], self.constants)[0]
            for side in (0, 1)
        )
        cuts = sorted([low, high, *(x for x in (*range(7), *THRESHOLDS) if low < x < high)])
        return [(None, (one + other) / 2, 0.0, False) for one, other in itertools.pairwise(cuts)]


THRESHOLDS = 2.4, 3.7
REAL_LEAVES = [("test", "s < 2.4"), ("test", "s > 3.7"), *LEAVES[2:4], ("changed", "action")]


def test_proofs_count_both_sides_of_a_condition_that_cuts_a_cell():
    rng, masks, steps = random.Random(0), [], 0
    for _ in range(12):
        env = Slide(slope=rng.uniform(0.3, 0.9), push=rng.uniform(0.8, 1.6))
        premise = ("and", rng.choice(REAL_LEAVES[:2]), random_rule(rng, REAL_LEAVES, 1))
        rule = ("implies", premise, random_rule(rng, REAL_LEAVES, 2))
        options = {"safe": text_of(rule), "out_of_bounds": "unsafe", "certified": True, **QUIET}
        with warnings.catch_warnings(action="ignore", category=shieldgym.ShieldGymWarning):
            shield = shieldgym.synthesize(env, "s[0,6]:6", check=False, workers=1, **options)
        assert shield.provenance["method"] == "certified"
        pieces = [[env.pieces(cell, action) for action in range(3)] for cell in range(6)]
        for (cell, _, memory), allowed in game_over_histories(pieces, rule, shield).items():
            assert shield.mask([cell + 0.5], memory).tolist() == allowed, text_of(rule)
            masks.append(allowed)
        wrapped = shieldgym.ShieldWrapper(env, shield, on_empty="raise", replacement="random")
        for seed in range(5 * shield.mask([3.0]).any()):
            wrapped.reset(seed=seed)
            trace = []
            for _ in range(20):
                info = wrapped.step(rng.randrange(3))[-1]
                trace.append((int(info["shield_action"]), float(env.state[0])))
                assert holds(rule, trace), (text_of(rule), trace)
            steps += len(trace)
    assert sum(any(mask) and not all(mask) for mask in masks) > 50
    assert steps > 500
