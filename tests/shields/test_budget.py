"""The registers of a bound on risk."""

import numpy as np
import pytest

import shieldgym
from shieldgym.shields.budget import Budget, Clock
from shieldgym.shields.grid import GridShield
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.variables import Variable


def budget_shield(opening=10):
    """Two cells. The second has other prices on odd steps."""
    prices = np.array([[0, 4], [7, -2], [0, 30]])
    gains = np.array([[1, 1.5], [1, 1], [1, 1]])
    clock, budget = Clock(2), Budget(np.array([opening, 3, 0]), prices, gains, 12, 0.001)
    grid = Grid((clock.axis, Axis("x", 0, 2, 2)))
    actions = Actions.named(("wait", "go"))
    spec = GridSpec((Variable.real("x", 0, 2),), actions, grid, "safe", memory=(clock, budget))
    return GridShield(spec, np.ones((3, 2), bool), np.array([[0, 1], [0, 2]]))


def test_a_budget_opens_by_its_first_cell_and_pays_for_each_step():
    shield = budget_shield()
    assert shield.mask([[0.5], [1.5], [9]]).tolist() == [[True, True], [False, True], [True, True]]
    memory, seen = shield.start_memory(), []
    for _ in range(4):
        memory = shield.next_memory(memory, [0.5], 1, [0.5])
        seen.append(memory.tolist())
    assert seen == [[1, 9], [0, 7], [1, 4], [0, 0]]
    assert shield.mask([0.5], memory).tolist() == [True, False]
    assert shield.next_memory([0, 11], [1.5], 1, [0.5]).tolist() == [1, 12]
    assert shield.next_memory([0, 5], [9], 1, [0.5]).tolist() == [1, 5]


def test_the_registers_are_saved_and_checked(tmp_path):
    budget_shield().save(tmp_path / "good.json")
    assert shieldgym.load(tmp_path / "good.json").spec.memory == budget_shield().spec.memory
    budget_shield(opening=13).save(tmp_path / "bad.json")
    with pytest.raises(shieldgym.ShieldGymError, match="an opening from 0 to 12"):
        shieldgym.load(tmp_path / "bad.json")
