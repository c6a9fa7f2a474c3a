import base64
import json
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shieldgym
from shieldgym import ShieldGymError, TreeShield
from shieldgym.runtime.files import MAX_FILE_BYTES
from shieldgym.shields.formats.load import from_bytes
from shieldgym.shields.tree import MAX_DEPTH, Nodes
from tests import parsers
from tests.toys import LINE, Line

FIXTURES = Path(__file__).parents[2] / "fixtures"
GRID, TREE = (FIXTURES / f"shield-v1-{kind}.json" for kind in ("grid", "tree"))


def identity(shield):
    return shield.document()["sha256"]


def test_version_1_files_open_whole():
    grid, tree = shieldgym.load(GRID), shieldgym.load(TREE)
    assert grid.counts() == {"nothing": 18, "off": 9, "on": 16, "off, on": 125}
    assert grid.mask([[1, 0], [19, 7], [10, 3]]).tolist() == [
        [False, True],
        [True, False],
        [True, True],
    ]
    assert (grid.provenance["method"], str(grid.spec.safe)) == (
        "exact",
        "0 < level and level < 20",
    )
    masks = tree.mask([[0, 9, 0], [0, 3, 0], [0, 9, 1], [40, 1, 0]])
    assert masks.any(axis=1).tolist() == [True, False, False, True]
    assert (tree.variables, tree.action_names) == (("v", "p", "location"), ("nohit", "hit"))
    assert tree.provenance["model"]["parameters"]["gravity"] == 9.81


@pytest.mark.parametrize("fixture", [GRID, TREE])
def test_a_file_round_trips(fixture, tmp_path):
    shieldgym.load(fixture).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == fixture.read_bytes()


def reordered(text):
    def reverse(pairs):
        return dict(reversed(pairs))

    def number(text):  # As JavaScript and jq write 1.0.
        return int(float(text)) if float(text).is_integer() else float(text)

    return json.dumps(json.loads(text, object_pairs_hook=reverse, parse_float=number), indent=3)


@pytest.mark.parametrize("fixture", [GRID, TREE])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them(fixture, encoding, tmp_path):
    path = tmp_path / "mes données" / "bouclier é.json"
    path.parent.mkdir()
    path.write_bytes(reordered(fixture.read_text()).replace("\n", "\r\n").encode(encoding))
    assert identity(shieldgym.load(str(path))) == identity(shieldgym.load(fixture))


def edited(fixture, path, value):
    document = parent = json.loads(fixture.read_text())
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return json.dumps(document).encode()


def packed(data):
    return base64.b64encode(zlib.compress(data)).decode()


@pytest.mark.parametrize(
    ("fixture", "path", "value", "message"),
    [
        (GRID, ["version"], 4, "Upgrade shieldgym"),
        (GRID, ["axes", 0, "low"], float("nan"), "finite number"),
        (GRID, ["axes", 0, "low"], 99, "reversed"),
        (GRID, ["axes", 0, "cells"], 0, "has 0 cells"),
        (GRID, ["axes", 0, "name"], "depth", "Unknown variable"),
        (GRID, ["cells"], packed(bytes(167)), "do not match the grid"),
        (GRID, ["cells"], packed(bytes([9]) * 168), "bad index"),
        (GRID, ["cells"], "?", "cells are damaged"),
        (GRID, ["cells"], packed(bytes(168)), "checksum"),
        (GRID, ["out_of_bounds"], "safe", "checksum"),
        (GRID, ["action_sets", 0], [2], "bad index"),
        (GRID, ["safe"], "__import__('os').getpid() > 0", "Unknown function"),
        (TREE, ["transform", "forward", "e"], "open('x', 'w')", "Unknown function"),
        (TREE, ["nodes", 0, 2], 0, "cycle"),
        (TREE, ["nodes", 0, 3], 10**6, "bad index"),
        (TREE, ["nodes", 0, 0], 3, "bad index"),
        (TREE, ["nodes", 0, 1], float("nan"), "finite number"),
        (TREE, ["nodes"], [], "no nodes"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_damaged_file_is_refused_with_its_cause(fixture, path, value, message):
    with pytest.raises(ShieldGymError, match=message):
        from_bytes(edited(fixture, path, value), "shield.json")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (GRID.read_bytes()[:400], "truncated"),
        (b'{"a": 1}', "not a shield"),
        (b"\x89PNG\r\n\x1a\n\xff", "not text"),
        (b'{"format": 1, "format": 2}', "twice"),
    ],
    ids=range(5),
)
def test_what_is_not_a_shield(data, message, tmp_path):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(ShieldGymError, match=message):
        shieldgym.load(tmp_path / "file")


@pytest.mark.parametrize("fixture", [GRID, TREE])
def test_no_flipped_bit_gives_another_shield(fixture):
    data, expected = fixture.read_bytes(), identity(shieldgym.load(fixture))
    rng, refused = np.random.default_rng(0), 0
    for position in range(len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 1 << rng.integers(8)
        try:
            assert identity(from_bytes(bytes(damaged), "file")) == expected
        except ShieldGymError:
            refused += 1
    assert refused > 0.98 * len(data)


def test_past_a_limit_the_refusal_takes_little_memory(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (tmp_path / "bomb").write_bytes(edited(GRID, ["cells"], packed(bytes(10**8))))
    wide = [
        {
            "name": name,
            "low": 0,
            "high": 1,
            "cells": 10**6,
            "granularity": None,
            "integer": False,
            "periodic": False,
        }
        for name in ("level", "phase")
    ]
    (tmp_path / "wide").write_bytes(edited(GRID, ["axes"], wide))
    for name, message in [("huge", "256 MiB"), ("bomb", "do not match"), ("wide", "2 GiB")]:
        tracemalloc.start()
        with pytest.raises(ShieldGymError, match=message):
            shieldgym.load(tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10**7


def chain(depth):
    """A tree that tests n < 0, n < 1/depth, n < 2/depth, ... one after another."""
    shield, index = shieldgym.synthesize(Line(), **LINE), np.arange(2 * depth + 1)
    axis = np.where((index % 2 == 0) & (index < 2 * depth), 0, -1)
    nodes = Nodes(axis, index / 2 / depth, index + 1, index + 2, index // 2 % 2)
    return TreeShield(shield.spec, np.eye(3, dtype=bool), nodes)


@pytest.mark.slow
def test_the_deepest_tree_works_and_a_deeper_one_is_refused(tmp_path):
    chain(MAX_DEPTH).save(tmp_path / "deep.json")
    tree = shieldgym.load(tmp_path / "deep.json")
    states = [[1 - 1.5 / MAX_DEPTH], [1.0]]
    assert tree.depth == MAX_DEPTH
    assert (
        tree.mask(states).argmax(axis=1).tolist()
        == [tree.mask(s).argmax() for s in states]
        == [1, 0]
    )
    with pytest.raises(ShieldGymError, match="deeper than"):
        chain(MAX_DEPTH + 1)


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 4)):
            yield from paths(value[key], (*path, key))


PLACES = [(f, path) for f in (GRID, TREE) for path in paths(json.loads(f.read_text())) if path]
JSON = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=5)),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(max_examples=1000)
@given(st.sampled_from(PLACES), JSON)
def test_any_value_anywhere_is_a_shield_or_a_clear_error(place, value):
    parsers.file(edited(*place, value))
