import pytest

import shieldgym
from shieldgym import ShieldGymWarning
from shieldgym.grids.proofs.work import Work
from tests.toys import CART, CompiledCart, same

FINE = CART | {"grid": "x[0,10]:400, v[-4,4]:400", "check": False}


def test_a_default_proof_that_takes_too_long_gives_way_to_samples(monkeypatch):
    monkeypatch.setattr("shieldgym.synthesis.solve._LEAST_WORK", 1000)
    monkeypatch.setattr("shieldgym.synthesis.solve._BOXES_A_PAIR", 0)
    with pytest.warns(ShieldGymWarning, match="takes too long.*certified=True"):
        shield = shieldgym.synthesize(CompiledCart(), **FINE)
    assert shield.provenance["method"] == "sampled"
    assert same(shield, shieldgym.synthesize(CompiledCart(), **FINE, certified=False))
    insisted = shieldgym.synthesize(CompiledCart(), **FINE, certified=True)
    assert insisted.provenance["method"] == "certified"


def test_the_work_counted_does_not_depend_on_threads(monkeypatch):
    spent = []
    monkeypatch.setattr(Work, "spend", lambda self, units: spent[-1].append(units))
    for workers in (1, 3):
        spent.append([])
        shieldgym.synthesize(CompiledCart(), **FINE, workers=workers)
    assert max(spent[0]) > 6000
    assert spent[0] == spent[1]


def test_a_search_that_runs_out_of_work_keeps_its_best_grid(monkeypatch):
    monkeypatch.setattr("shieldgym.synthesis.grid_search.search._WORK", 100_000)
    shield = shieldgym.synthesize(CompiledCart())
    assert shield.provenance["grid_search"]["stopped"] == "the budget of work was spent"
    assert shield.provenance["method"] == "certified"
    assert shield.mask([5.0, 0.1]).any()
