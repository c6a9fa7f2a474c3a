import contextlib
import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shieldgym import ShieldGymError, ShieldGymWarning, load
from shieldgym.shields.formats.deep_json import parse_deep_json
from shieldgym.shields.formats.load import from_bytes
from shieldgym.shields.tree import MAX_DEPTH
from tests.shields.compaction.samples import DATA, needs_data, telling_states
from tests.shields.formats.test_gridshielding import JSON_VALUES, zipped

SETS = {"0": [False, False], "1": [False, True], "2": [True, True]}
TREE = {
    "variables": ["p", "unused", "x"],
    "actions": [0, 1],
    "root": {
        "var": "x",
        "bound": 0.3,
        "low": {"action": 2},
        "high": {"var": "p", "bound": 0, "low": {"action": 0}, "high": {"action": 1}},
    },
}


def read(document, action_sets=SETS, outside=None):
    text = document if isinstance(document, str) else json.dumps(document)
    return from_bytes(text.encode(), "theirs.json", outside, action_sets)


def leaf_id(document, state):
    node = document["root"]
    while "action" not in node:
        value = state[document["variables"].index(node["var"])]
        node = node["low"] if value <= node["bound"] else node["high"]
    return str(node["action"])


def assert_read_exactly(shield, document, sets):
    states = telling_states(shield, special=())
    assert shield.mask(states).tolist() == [sets[leaf_id(document, state)] for state in states]


def test_less_or_equal_is_kept_exactly():
    shield = read(TREE)
    assert_read_exactly(shield, TREE, SETS)
    assert shield.mask([0, 0, 0.3]).all()
    assert not shield.mask([0, 0, np.nextafter(0.3, 1)]).any()


def test_every_way_to_give_the_action_sets(tmp_path):
    (tmp_path / "sets.json").write_text(json.dumps(SETS), "utf-16")
    (tmp_path / "meta.json").write_text(json.dumps({"id_to_actionset": SETS}))
    (tmp_path / "grid.zip").write_bytes(zipped(id_to_actionset=SETS))
    rows = list(SETS.values())
    files = [tmp_path / "sets.json", tmp_path / "meta.json", str(tmp_path / "grid.zip")]
    for given_sets in [*files, json.dumps(SETS), rows, np.array(rows), dict(enumerate(rows))]:
        assert_read_exactly(read(TREE, given_sets), TREE, SETS)


def test_outside_takes_the_bounds_of_the_zip(tmp_path):
    (tmp_path / "grid.zip").write_bytes(zipped(id_to_actionset=SETS))
    shield = read(TREE, tmp_path / "grid.zip", "unsafe")
    assert shield.mask([[0, 0, 0.2], [0, 0, 0.0]]).tolist() == [[True, True], [False, False]]
    with pytest.warns(ShieldGymWarning, match="has no bounds"):
        read(TREE, SETS, "unsafe")


def test_without_action_sets_a_leaf_is_one_action_or_the_file_is_refused():
    with pytest.raises(ShieldGymError, match=r"id '2' is not one of the file's actions.*--action"):
        read(TREE, None)
    strategy = TREE | {"actions": ["1", "0", "2"]}
    with pytest.warns(ShieldGymWarning, match="only the action that it names"):
        assert read(strategy, None).mask([1, 0, 1]).tolist() == [True, False, False]
    assert read(strategy, "single").mask([0, 0, 0]).tolist() == [False, False, True]


def nested(depth):
    opening = "".join(
        f'{{"var": "x", "bound": {i}, "low": {{"action": {i % 3}}}, "high": ' for i in range(depth)
    )
    root = opening + '{"action": 0}' + "}" * depth
    return f'{{"variables": ["x"], "actions": [0, 1], "root": {root}}}'


def test_a_very_deep_tree_works_and_a_deeper_one_is_refused():
    shield = read(nested(5000))
    assert shield.depth == 5000
    assert shield.mask([[4999], [4998]]).tolist() == [SETS["1"], SETS["0"]]
    for text in (nested(MAX_DEPTH + 5), "[" * 10**7):
        with pytest.raises(ShieldGymError, match="limit of 100,000"):
            read(text)


@given(JSON_VALUES, st.integers(0, 60), st.sampled_from(["", *'{}[],:" 1']))
def test_deep_json_agrees_with_the_standard_parser(value, place, sign):
    text = json.dumps(value, indent=1)
    text = "[" + text[:place] + sign + text[place + 1 :] + "]"
    try:
        expected = json.dumps(parse_deep_json(text, "shallow"))
    except ShieldGymError:
        expected = None
    try:
        found = parse_deep_json('{"a":' * 1100 + text + "}" * 1100, "deep")
    except ShieldGymError:
        assert expected is None
    else:
        for _ in range(1100):
            found = found["a"]
        assert json.dumps(found) == expected


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (json.dumps(TREE)[:-9], "truncated"),
        (nested(2000)[:-9], "truncated"),
        ({"nodes": []}, "not a shield file"),
        ({"root": TREE["root"]}, "'variables' is missing"),
        (TREE | {"variables": ["p", "y"]}, "Unknown variable in a node 'x'"),
        (TREE | {"root": {"action": 5}}, "id '5', which the action sets lack"),
        (TREE | {"root": {"var": "x", "bound": 1, "low": {"action": 1}}}, "'high' is missing"),
        (TREE | {"root": TREE["root"] | {"bound": float("nan")}}, "finite number"),
        (TREE | {"root": TREE["root"] | {"action": 1}}, "both"),
        (TREE | {"actions": [0, 1, 2]}, "names 3 actions, but its sets have 2"),
        ('{"root": 1, "variables": ' + "[" * 5000 + "]" * 5000 + "}", "nested too deeply"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_file_is_named_with_its_fault(document, message):
    with pytest.raises(ShieldGymError, match=f"theirs.json.*{message}"):
        read(document)


PLACES = ["variables", "actions", "root", "id_to_actionset", "shieldgym", "root.var", "root.bound"]
PLACES += ["root.low", "root.low.action", "root.high.var"]


@pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
@settings(max_examples=300)
@given(st.sampled_from(PLACES), JSON_VALUES, st.sampled_from([SETS, None]))
def test_any_field_gives_a_working_shield_or_our_error(place, value, action_sets):
    document = record = copy.deepcopy(TREE)
    *parents, key = place.split(".")
    for parent in parents:
        record = record[parent]
    record[key] = value
    with contextlib.suppress(ShieldGymError):
        shield = read(document, action_sets)
        assert shield.mask(np.zeros(len(shield.variables))).shape == (shield.n_actions,)


@needs_data
@pytest.mark.parametrize("name", ["random_walk", "oil_pump"])
def test_the_authors_trees(name):
    path, grid = DATA / f"{name}.tree.json", load(DATA / f"{name}.zip", outside="unsafe")
    tree = load(path, action_sets=DATA / f"{name}.zip")
    sets = {str(label): row for label, row in enumerate(grid.action_sets.tolist())}
    assert_read_exactly(tree, json.loads(path.read_text()), sets)
    rng = np.random.default_rng(0)
    centres = np.column_stack([rng.choice(e[1:] + e[:-1], 5000) / 2 for e in grid.edges])
    np.testing.assert_array_equal(tree.mask(centres), grid.mask(centres))
