import json
from pathlib import Path

import pytest

import shieldgym
from shieldgym.scripts import reproduce_table2


def test_table2_measures_both_ways_beside_the_papers_figures(cli, preset):
    arguments = ("--models", "random_walk,Water-Tank", "--runs", 300, "--out", "table.md")
    data = json.loads(cli("reproduce", "table2", *arguments, "--json").out)
    paper, ours = data["paper"]["random_walk"], data["presets"]["random_walk"]
    assert (paper["samples"], paper["repeats"], paper["cells"]) == (4, 20, 40_000)
    assert (ours["repeats"], ours["leaves"], ours["unsafe_runs"]) == (None, 35, 0)
    assert ours["unsafe_interval"] == list(shieldgym.clopper_pearson(0, 300))
    tree = shieldgym.compact(preset("random_walk", "paper"), method="caap")
    assert paper["regions"] == tree.provenance["compaction"]["regions"]
    assert data["presets"]["water_tank"]["leaves"] == 20
    text = Path("table.md").read_text()
    assert f"{paper['regions']} (60)" in text
    assert "another machine" in text
    assert "water_tank: our own constants" in text
    assert "bouncing_ball" not in text


@pytest.mark.parametrize("name", reproduce_table2.PAPER)
def test_the_paper_presets_have_the_published_n_m_and_cells(cli, name):
    own = json.loads(cli("envs", name, "--json").out)["models"][name]["presets"]["paper"]
    row = reproduce_table2.PAPER[name]
    assert (own["samples"], own["repeats"], own["n_cells"]) == (row.samples, row.repeats, row.cells)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table"], "Did you mean 'table2'"),
        (["table2", "--out", "missing/table.md"], "does not exist"),
        (["table2", "--models", "CartPole-v1"], "model of the table"),
        (["table2", "--runs", 0], "at least 1"),
        (["table2", "--steps", 10], "--steps with queries"),
        (["queries", "--models", "water_tank"], "--models goes with table2"),
    ],
)
def test_a_mistake_is_found_before_any_synthesis(cli, monkeypatch, arguments, message):
    monkeypatch.setattr(reproduce_table2, "synthesize", pytest.fail)
    result = cli("reproduce", *arguments)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_table2_samples_the_presets_and_does_not_prove_them(cli):
    arguments = ("--models", "bouncing_ball", "--runs", 10, "--out", "table.md", "--json")
    row = json.loads(cli("reproduce", "table2", *arguments).out)["presets"]["bouncing_ball"]
    assert (row["regions"], row["leaves"]) == (678, 682)  # The proven shield has 730 of each.
