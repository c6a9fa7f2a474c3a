import json

from shieldgym import compact
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import grid_shield

AXES = [Axis("x", 0, 4, 4)]


def test_equivalent_shields_exit_with_0(cli):
    grid_shield([1, 3, 3, 0], AXES).save("a.json")
    compact("a.json").save("b.json")
    assert cli("diff", "a.json", "b.json")[:2] == (0, "The shields are equivalent.\n")


def test_a_difference_is_located_and_exits_with_1(cli):
    grid_shield([1, 3, 3, 0], AXES).save("a.json")
    grid_shield([1, 3, 2, 0], AXES).save("b.json")
    result = cli("diff", "a.json", "b.json")
    assert result.code == 1
    assert result.out.splitlines()[1:] == [
        "a.json allows more in 1 box: 25% of the grids.",
        "  {a0} where 2 <= x < 3",
        "b.json allows more nowhere.",
    ]
    facts = json.loads(cli("diff", "a.json", "b.json", "--json").out)
    assert facts["equivalent"] is False
    assert facts["first_allows_more"]["examples"] == [{"box": {"x": [2, 3]}, "actions": ["a0"]}]


def test_a_missing_file_exits_with_2(cli):
    assert cli("diff", "a.json", "b.json").code == 2
