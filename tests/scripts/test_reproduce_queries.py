import json
from pathlib import Path

import pytest

from shieldgym import clopper_pearson, diff


@pytest.mark.slow
def test_the_twelve_queries_run_in_order_and_are_not_overwritten(cli):
    options = ["--out", "q", "--runs", 200, "--steps", 256]
    result = cli("reproduce", "queries", *options, "--json")
    queries = dict(enumerate(json.loads(result.out)["queries"], 1))
    assert [query["number"] for query in queries.values()] == list(range(1, 13))
    assert (queries[3]["runs"], queries[4]["runs"], queries[4]["guarantee"]) == (100, 200, None)
    assert queries[5]["n_cells"] == 1_430_000
    assert diff("q/compact.json", "q/shielded_efficient/shield.json").equivalent
    assert not Path("q/efficient/shield.json").exists()
    assert queries[12]["unsafe_interval"] == list(clopper_pearson(0, 200))
    assert queries[12]["ours"] == "[0, 0.026]"
    for path in [queries[number]["file"] for number in (2, 8, 10)] + ["q/runs.png"]:
        assert Path(path).read_bytes().startswith(b"\x89PNG")
    again = cli("reproduce", "queries", *options)
    assert (again.code, "q is not empty" in again.err) == (2, True)
