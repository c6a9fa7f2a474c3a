"""A shield with memory, compacted and exported, does what it did along whole runs."""

import ctypes
import runpy
import subprocess

import numpy as np
import pytest

from shieldgym import ShieldGymError, ShieldGymWarning, compact, convert, export, load
from tests.shields.exports.test_export import STRICT, needs_gcc
from tests.shields.remembering import KINDS, followed, random_runs, remembering

DRIVER = """
#include "shield.h"
void follow(int runs, int length, const double *states, const int64_t *actions,
            const double *rewards, const bool *ended, bool *masks, double *memories) {
    double memory[SHIELD_N_MEMORY];
    for (int run = 0; run < runs; run++) {
        shield_start_memory(memory);
        for (int at = run; at < runs * length; at += runs) {
            const double *state = states + 2 * at;
            shield_mask(state, memory, masks + 3 * at);
            shield_next_memory(
                memory, state, actions[at], state + 2 * runs, rewards[at], ended[at]);
            for (int i = 0; i < SHIELD_N_MEMORY; i++)
                memories[SHIELD_N_MEMORY * at + i] = memory[i];
        }
    }
}
int allowed(const double *memory) {
    bool mask[3];
    return shield_mask((double[]){9, 0}, memory, mask);
}
int step(double *memory, int action) {
    return shield_next_memory(memory, (double[]){0, 0}, action, (double[]){0, 0}, 0, false);
}
void jump(double *memory) { shield_after_jump(memory); }
"""

kinds = pytest.mark.parametrize("kinds", KINDS)


def compiled(shield, folder):
    export(shield, folder / "shield.h")
    (folder / "driver.c").write_text(DRIVER)
    subprocess.run(
        [*STRICT, "-O2", "-shared", "-fPIC", "driver.c", "-o", "d.so", "-lm"],
        cwd=folder,
        check=True,
    )
    return ctypes.CDLL(str(folder / "d.so"))


@kinds
@pytest.mark.parametrize("method", ["best", "caap"])
def test_a_tree_and_its_file_follow_the_grid(kinds, method, tmp_path):
    shield, runs = remembering(kinds), random_runs(200, 12)
    compact(compact(shield, method=method)).save(tmp_path / "tree.json")
    np.testing.assert_equal(followed(load(tmp_path / "tree.json"), *runs), followed(shield, *runs))


@kinds
@needs_gcc
def test_compiled_c_follows_python_along_a_thousand_runs(kinds, tmp_path):
    shield, runs = remembering(kinds), random_runs(1000, 20)
    expected = followed(shield, *runs)
    assert all(len(np.unique(values)) > 2 for values in expected[1].T)
    found = tuple(map(np.zeros_like, expected))
    compiled(shield, tmp_path).follow(1000, 20, *(array.ctypes for array in (*runs, *found)))
    np.testing.assert_equal(found, expected)


@kinds
def test_the_python_module_follows_it_too(kinds, tmp_path):
    shield, runs = remembering(kinds), random_runs(40, 20)
    export(shield, tmp_path / "shield.py")
    module = type("Module", (), runpy.run_path(str(tmp_path / "shield.py")))
    masks, memories = followed(shield, *runs)
    for run in range(40):
        found = followed(module, *(array[:, run] for array in runs))
        np.testing.assert_equal(found, (masks[:, run], memories[:, run]))
    assert list(module.mask([0, 1])) == shield.mask([0, 1]).tolist()


@needs_gcc
def test_exported_code_refuses_what_is_no_memory_and_drops_a_plan_on_a_jump(tmp_path):
    shield = remembering("monitor plans", outside="safe")
    library = compiled(shield, tmp_path)
    export(shield, tmp_path / "shield.py")
    module = runpy.run_path(str(tmp_path / "shield.py"))
    for bad in np.array([[0, 9], [-1, 0], [0.5, 0], [np.nan, 0], [0, 1e300]]):
        assert library.allowed(bad.ctypes) == library.step(bad.ctypes, 0) == 0
        with pytest.raises(ValueError, match="not a memory"):
            module["mask"]([0, 0], bad)
    memory = np.array([1.0, 4.0])
    assert library.allowed(memory.ctypes) > library.step(memory.ctypes, 3) == 0
    library.jump(memory.ctypes)
    assert tuple(memory) == module["after_jump"]([1, 4]) == (1, 0)


def test_a_rule_that_calls_the_maths_library_gets_a_warning(tmp_path):
    with pytest.warns(ShieldGymWarning, match="The rule uses sin"):
        export(remembering("monitor", rule="not held(sin(x) > 0, 2)"), tmp_path / "shield.py")


def test_a_graph_says_what_is_remembered(tmp_path):
    shield = remembering("monitor plans")
    export(shield, tmp_path / "shield.dot")
    text = (tmp_path / "shield.dot").read_text().replace("&#64;", "@")
    assert "@monitor = 1: " in text
    assert '[label="@monitor < ' in text
    assert "left: then the plan " in text


@kinds
@pytest.mark.parametrize("name", ["shield.zip", "shield.tree.json"])
def test_other_formats_refuse_a_memory_by_name_or_hold_the_first_step(kinds, name, tmp_path):
    shield = remembering(kinds, outside="unsafe")
    with pytest.raises(ShieldGymError, match="cannot hold the memory") as refusal:
        convert(shield, tmp_path / name)
    assert all(register.summary() in str(refusal.value) for register in shield.spec.memory)
    assert not list(tmp_path.iterdir())
    states = random_runs(500, 0)[0][0]
    for source in (shield, compact(shield, method="caap")):
        with pytest.warns(ShieldGymWarning, match="does not hold the memory"):
            convert(source, tmp_path / name, lossy=True)
        np.testing.assert_equal(load(tmp_path / name).mask(states), shield.mask(states))
