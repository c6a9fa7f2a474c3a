"""Shields with each kind of memory, with random cells and tables."""

import math

import numpy as np

from shieldgym import GridShield, Variable
from shieldgym.shields.budget import Budget, Clock
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.plans import Plans
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.rules.automaton import compile_rule
from shieldgym.spec.rules.parser import parse_rule
from tests.shields.compaction.samples import random_labels

VARIABLES = (Variable("x"), Variable.integer("n", 0, 3))
NAMES = ("left", "stay", "right")
RULE = (
    "(action == right implies not prev(action == right))"
    " and not held(x**2 % 0.3 > 0.1 or reward < 0.2, 3)"
    " and (changed(n) implies not prev(terminated))"
)
KINDS = ["plans", "monitor", "budget", "clock budget", "monitor plans", "monitor clock budget"]
N_LABELS = 12


def remembering(kinds, seed=0, rule=RULE, outside=None):
    """Several labels allow the same actions, and differ only in what they do to the memory."""
    rng = np.random.default_rng(seed)
    sets = np.resize([[1, 1, 1], [1, 0, 1], [0, 1, 0], [0, 0, 0]], (N_LABELS, 3)).astype(bool)
    rests = np.array([0, *(rng.integers(plan) for plan in range(1, 9))])
    follow_ups = np.where(sets, rng.integers(9, size=sets.shape), -1)
    prices, gains = rng.integers(-(10**7), 3 * 10**7, sets.shape), rng.uniform(0.5, 2, sets.shape)
    safe = parse_rule(rule, VARIABLES, NAMES) if "monitor" in kinds else None
    registers = {
        "plans": Plans(np.append(-1, rng.integers(3, size=8)), rests, follow_ups, NAMES),
        "monitor": safe and Monitor(compile_rule(safe, NAMES), ["x", "n"]),
        "budget": Budget(rng.integers(10**8, size=N_LABELS), prices, gains, 10**8, 1e-9),
        "clock": Clock(5),
    }
    memory = tuple(registers[kind] for kind in kinds.split())
    axes = [register.axis for register in memory if hasattr(register, "axis")]
    grid = Grid((*axes, Axis("x", -1.0, 1.0, 9), Axis("n", 0, 4, 4, integer=True)))
    outside = outside or ("safe" if "budget" in kinds or kinds == "monitor" else "unsafe")
    spec = GridSpec(VARIABLES, Actions.named(NAMES), grid, outside, safe=safe, memory=memory)
    return GridShield(spec, sets, random_labels(rng, grid.shape, N_LABELS))


def random_runs(count, length):
    """States ``[step, run]`` within and beyond the grid, and the steps between them."""
    rng = np.random.default_rng(1)
    size = (length + 1, count)
    edges = Axis("x", -1.0, 1.0, 9).edges
    odd = rng.choice([*edges, *np.nextafter(edges, -9), math.nan, math.inf], size)
    x = np.where(rng.random(size) < 0.2, odd, rng.uniform(-1.1, 1.1, size))
    states = np.stack([x, rng.integers(4, size=size)], axis=-1)
    return states, rng.integers(3, size=size), rng.random(size), rng.random(size) < 0.3


def followed(shield, states, actions, rewards, ended):
    """The masks before each step, and the memories after it."""
    memory, masks, memories = shield.start_memory(), [], []
    for t in range(len(states) - 1):
        masks.append(shield.mask(states[t], memory))
        step = states[t], actions[t], states[t + 1], rewards[t], ended[t]
        memories.append(memory := shield.next_memory(memory, *step))
    return np.array(masks), np.array(memories)
