"""Exported code is compiled or imported, and must equal ``mask``."""

import ctypes
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from shieldgym import (
    GridShield,
    ShieldGymError,
    ShieldGymWarning,
    Transform,
    Variable,
    compact,
    export,
)
from shieldgym.shields.exports.comments import harmless
from shieldgym.shields.provenance import Provenance
from shieldgym.spec.actions import Actions
from shieldgym.spec.expression import FUNCTIONS
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import (
    chain,
    grid_shield,
    random_grid,
    random_labels,
    random_tree,
    telling_states,
)

STRICT = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
DRIVER = """
#include "shield.h"
#include "shield.h"
void masks(const double *states, int count, bool *allowed, int *totals) {
    for (int i = 0; i < count; i++)
        totals[i] = shield_mask(states + i * SHIELD_N_VARIABLES, allowed + i * SHIELD_N_ACTIONS);
}
"""


def masks_in_c(shield, states, folder, flags=()):
    export(shield, folder / "shield.h")
    (folder / "driver.c").write_text(DRIVER)
    build = [*STRICT, "-O2", *flags, "-shared", "-fPIC", "driver.c", "-o", "driver.so", "-lm"]
    subprocess.run(build, cwd=folder, check=True)
    states = np.ascontiguousarray(states)
    allowed, totals = np.empty((len(states), shield.n_actions), bool), np.empty(len(states), "i")
    library = ctypes.CDLL(str(folder / "driver.so"))
    library.masks(states.ctypes, len(states), allowed.ctypes, totals.ctypes)
    np.testing.assert_array_equal(totals, allowed.sum(axis=1))
    return allowed


def masks_in_python(shield, states, folder):
    export(shield, folder / "shield.py")
    mask = runpy.run_path(str(folder / "shield.py"))["mask"]
    return np.array([mask(state) for state in states])


languages = pytest.mark.parametrize(
    "exported_masks", [pytest.param(masks_in_c, marks=needs_gcc), masks_in_python]
)


def transformed(*formulas, cells=64):
    """Stripes along each output, so that any wrong value is likely to show."""
    names = [f"e{i}" for i in range(len(formulas))]
    transform = Transform(dict(zip(names, formulas, strict=True)), "x = e0")
    axes = [Axis(name, -4.0, 4.0, cells) for name in names]
    labels = np.indices([cells] * len(names)).sum(axis=0) % 2 + 1
    bound = transform.bind([Variable("x"), Variable("y")])
    return grid_shield(labels, axes, names=["x", "y"], transform=bound, outside="safe")


def mixed_axes():
    axes = [Axis("angle", -np.pi, np.pi, 17, periodic=True), Axis("n", -3, 4, 7, integer=True)]
    labels = random_labels(np.random.default_rng(0), (17, 7))
    return grid_shield(labels, axes, names=["n", "omitted", "angle"], outside="safe")


SHIELDS = {
    "grid": lambda: random_grid(5),
    "one leaf": lambda: grid_shield([2, 2], outside="safe"),
    "unbounded": lambda: random_tree(0, n_inner=400),
    "many actions": lambda: random_tree(1, n_inner=700, bounded=True, n_labels=2000),
    "deep": lambda: chain(1100, 2),
    "whole thresholds": lambda: grid_shield([0, 1, 2, 3], [Axis("n", -2, 2, 4, integer=True)]),
    "periodic, integer and omitted": mixed_axes,
}


@languages
@pytest.mark.parametrize("kind", SHIELDS)
def test_code_equals_mask_at_thresholds_outside_and_on_nan(exported_masks, kind, tmp_path):
    shield = SHIELDS[kind]()
    states = telling_states(shield, count=2000)
    states = np.vstack([states, np.random.default_rng(0).normal(0, 9, (500, states.shape[1]))])
    np.testing.assert_array_equal(exported_masks(shield, states, tmp_path), shield.mask(states))


def awkward_states():
    values = [0.0, -0.0, 1, -1, 0.5, -2.5, 3, 1e-320, 800, 1e308, -1e308, np.inf, -np.inf, np.nan]
    pairs = np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2)
    return np.vstack([pairs, np.random.default_rng(0).normal(0, 2, (500, 2))])


EXACT = [
    ("9.81*x + y**2/2", "x - -1.5 * -y"),
    ("x / y", "x % y"),
    ("min(x, 1/y, 2)", "max(sqrt(x), y)"),
    ("1 / ceil(x) + abs(y)", "floor(y) + x**7"),
]
INEXACT = [
    ("atan2(y, x) + 0.01", "sin(x) + cos(y) * tan(x) + 0.01"),
    ("exp(x) + tanh(y) + 0.01", "log(x) + 0.01"),
    ("x**-3 + 0.01", "y**1.5 + x**0 + 0.01"),
]


def test_every_function_of_the_language_is_tried():
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", str(EXACT + INEXACT)))


@languages
@pytest.mark.parametrize("formulas", EXACT + INEXACT)
def test_the_transform_is_included(exported_masks, formulas, tmp_path, recwarn):
    shield, states = transformed(*formulas, cells=16), awkward_states()
    np.testing.assert_array_equal(exported_masks(shield, states, tmp_path), shield.mask(states))
    assert any(w.category is ShieldGymWarning for w in recwarn) == (formulas in INEXACT)


@needs_gcc
def test_a_compiler_that_fuses_multiply_and_add_changes_nothing(tmp_path):
    shield, rng = transformed("9.81*x + y*y"), np.random.default_rng(0)
    y = rng.normal(size=5000)
    on_edges = np.column_stack([(rng.choice(shield.edges[0], len(y)) - y * y) / 9.81, y])
    fusing = ["-std=gnu11", "-march=native", "-ffp-contract=fast"]
    found = masks_in_c(shield, on_edges, tmp_path, fusing)
    np.testing.assert_array_equal(found, shield.mask(on_edges))


@needs_gcc
def test_the_reported_size_is_the_compilers_and_two_headers_share_a_program(tmp_path):
    checks = []
    for name, shield in [
        ("small", SHIELDS["whole thresholds"]()),
        ("large", random_tree(0, 3, 400)),
    ]:
        size = export(shield, tmp_path / f"{name}.h", name=name).table_bytes
        tables = re.findall(r"static const \w+ (\w+)\[", (tmp_path / f"{name}.h").read_text())
        total = " + ".join(f"sizeof {table}" for table in tables)
        checks.append(f'#include "{name}.h"\ntypedef char {name}[{total} == {size} ? 1 : -1];\n')
    (tmp_path / "both.c").write_text("".join(checks))
    subprocess.run([*STRICT, "-c", "both.c"], cwd=tmp_path, check=True)
    assert "int8_t small_threshold[3]" in (tmp_path / "small.h").read_text()
    assert "uint8_t large_test[400]" in (tmp_path / "large.h").read_text()
    fast = subprocess.run([*STRICT, "-ffast-math", "-c", "both.c"], cwd=tmp_path, stderr=-1)
    assert b"Fast maths" in fast.stderr


def test_the_python_module_needs_only_the_standard_library(tmp_path):
    export(mixed_axes(), tmp_path / "shield.py")
    code = "import shield; print(shield.mask([9, 0, 0]), shield.VARIABLES)"
    done = subprocess.run([sys.executable, "-S", "-c", code], cwd=tmp_path, stdout=-1, check=True)
    assert done.stdout.strip() == b"(True, True) ('n', 'omitted', 'angle')"


NAMES = ['*/ int x = "; /*', "a\nraise SystemExit\\", "??/\r{0}\0\ud800é", '"]; n0 -> n9; \\N&lt;']


def oddly_named():
    shield = grid_shield(np.eye(2, dtype=int) + 1, [Axis(name, 0, 1, 2) for name in NAMES[:2]])
    provenance = Provenance(method="exact", assumptions=NAMES)
    spec = replace(shield.spec, actions=Actions.named(NAMES[2:]), provenance=provenance)
    return GridShield(spec, shield.action_sets, shield.labels)


@languages
def test_names_stay_text_in_code(exported_masks, tmp_path):
    shield = oddly_named()
    states = telling_states(shield, count=50)
    np.testing.assert_array_equal(exported_masks(shield, states, tmp_path), shield.mask(states))
    assert harmless("a*/b\n") == "a{2a}{2f}b{0a}"


def test_names_stay_text_in_dot(tmp_path):
    export(oddly_named(), tmp_path / "tree.dot")
    text = (tmp_path / "tree.dot").read_text("ascii")
    unquoted = re.sub(r'"(?:[^"\\\n]|\\[\\n])*"', "TEXT", text)
    assert '"' not in unquoted
    assert unquoted.count("->") == 6
    assert "&#34;]&#59; n0 -> n9&#59; \\\\N&#38;lt&#59;" in text


def test_dot_draws_the_tree(tmp_path):
    shield = grid_shield([[1, 2], [3, 3]], [Axis("at", 0, 2, 2, True), Axis("x", 0, 1, 2)])
    variables = (Variable.location("at", ["Air", "Stop"]), Variable("x"))
    spec = replace(shield.spec, variables=variables)
    export(compact(GridShield(spec, shield.action_sets, shield.labels)), tmp_path / "tree.gv")
    text = (tmp_path / "tree.gv").read_text()
    labels = dict(re.findall(r'(n\d) \[label="(.*?)"', text))
    edges = {(labels[a], w): labels[b] for a, b, w in re.findall(r"(n\d) -> (n\d) .*?=(\w+)", text)}
    assert edges == {
        ("at is Air", "yes"): "x < 0.5",
        ("at is Air", "no"): "a0, a1",
        ("x < 0.5", "yes"): "a0",
        ("x < 0.5", "no"): "a1",
    }


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("shield.txt", {}, "Cannot tell the format"),
        ("shield.h", {"format": "rust"}, "Unknown format"),
        ("shield.h", {"name": "a b"}, "cannot start a name"),
        ("missing/shield.h", {}, "does not exist"),
    ],
)
def test_wrong_options(file, options, message, tmp_path):
    with pytest.raises(ShieldGymError, match=message):
        export(random_grid(0), tmp_path / file, **options)
    assert not list(tmp_path.iterdir())
