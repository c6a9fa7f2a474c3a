import json

import numpy as np
import pytest

from shieldgym import ShieldGymError, compact, plot
from shieldgym.plots.shield_map import new_figure
from shieldgym.plots.slices import cut
from tests.plots.pixels import legend_of
from tests.shields.compaction.samples import random_grid
from tests.shields.remembering import KINDS, followed, random_runs, remembering

PAUSE = "action == left implies not once(prev(action == left), 2)"


@pytest.mark.parametrize("kinds", KINDS)
def test_a_map_shows_the_masks_for_a_memory(kinds):
    grid = remembering(kinds)
    memories = followed(grid, *random_runs(3, 4))[1][-1]
    for shield in (grid, compact(grid, method="caap")):
        for memory in (None, *memories):
            view = cut(shield, "x, n", memory=memory)
            states = np.stack(np.meshgrid(*(span.pixels() for span in view.spans)), axis=-1)
            expected = shield.mask(states.reshape(-1, 2), memory)
            np.testing.assert_equal(view.shield.masks[view.labels().ravel()], expected)


def test_a_monitors_state_is_taken_and_shown_in_words():
    shield = compact(remembering("monitor", rule=PAUSE))
    words = shield.spec.memory[0].describe(1)
    for memory in (1, "1", [1.0], words):
        ax = new_figure().add_subplot()
        plot(shield, ax=ax, memory=memory, regions=True, limits="x[-2,2]")
        assert ax.get_title().replace("\n", " ") == f"Memory: {words}"
        assert "stay, right (outside the grid)" in legend_of(ax)


@pytest.mark.parametrize("memory", [3, -1, 0.5, [0, 0], "soon", [[0]], np.nan])
def test_a_wrong_memory_gets_the_list_of_states(memory):
    with pytest.raises(ShieldGymError, match=r"not a memory of this shield.* 0: .*; 2: "):
        cut(remembering("monitor", rule=PAUSE), memory=memory)


def test_a_plain_shield_takes_only_its_empty_memory():
    shield = random_grid(5)
    assert not cut(shield, memory=shield.start_memory()).memory
    with pytest.raises(ShieldGymError, match="has no memory"):
        cut(shield, memory=1)


def test_the_command_lists_the_states_and_takes_one(cli):
    shield = remembering("monitor", rule=PAUSE)
    shield.save("shield.json")
    words = shield.spec.memory[0].describe(2)
    assert f"\n  2: {words}" in cli("plot", "shield.json").out
    assert json.loads(cli("plot", "shield.json", "--memory", 2, "--json").out)["memory"] == words
