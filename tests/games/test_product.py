"""Shields for rules over time, against a game over histories."""

import random
import warnings

import shieldgym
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


def game_over_histories(env, rule, shield):
    """Each position is a state with a history, and the memory that the shield has after it."""
    actions = range(env.action_space.n)
    waiting = [(s, (), (0.0,)) for s in range(len(env.P))]
    positions, successors = {(s, gist(rule, ()), memory) for s, _, memory in waiting}, {}
    for s, trace, memory in waiting:
        for action in actions:
            reached = successors[(s, gist(rule, trace), memory), action] = set()
            for _, after, _, ended in env.P[s][action]:
                longer = (*trace, (action, after))
                if not holds(rule, longer):
                    reached.add("bad")
                elif not ended:
                    following = tuple(shield.next_memory(memory, [s], action, [after]))
                    reached.add(position := (after, gist(rule, longer), following))
                    if position not in positions:
                        positions.add(position)
                        waiting.append((after, longer, following))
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
        for (s, _, memory), allowed in game_over_histories(env, rule, shield).items():
            assert shield.mask([s], memory).tolist() == allowed, text_of(rule)
            masks.append(allowed)
    assert sum(any(mask) and not all(mask) for mask in masks) > 200
    assert sum(not any(mask) for mask in masks) > 50
