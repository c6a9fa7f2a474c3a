import json

import pytest

from tests.shields.compaction.samples import grid_shield


def test_a_header_and_its_size(cli, tmp_path):
    grid_shield([1, 2, 3]).save("shield.json")
    facts = json.loads(cli("export", "shield.json", "--out", "a.h", "--name", "ball", "--json").out)
    assert (facts["format"], facts["n_leaves"], facts["table_bytes"]) == ("c", 3, 26)
    assert "int ball_mask(" in (tmp_path / "a.h").read_text()


@pytest.mark.parametrize(("format", "mark"), [("python", "def mask("), ("dot", "digraph")])
def test_the_other_formats(cli, tmp_path, format, mark):
    grid_shield([1, 2, 3]).save("shield.json")
    result = cli("export", "shield.json", "--out", "source", "--format", format)
    assert result.out.startswith("Wrote source: 3 leaves")
    assert mark in (tmp_path / "source").read_text()
