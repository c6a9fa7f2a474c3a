"""Files of version 2. The fixtures stand for what users have stored: never write them again."""

import json
from pathlib import Path

import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError
from shieldgym.shields.file import checksum
from tests.shields.remembering import followed

FOLDER = Path(__file__).parents[2] / "fixtures" / "version-2"
kinds = pytest.mark.parametrize("kind", ["plans", "monitor", "budget", "clock"])


def opened(document, path):
    path.write_text(json.dumps({**document, "sha256": checksum(document)}))
    return shieldgym.load(path)


def places(value):
    """Each list or object in JSON data, with its first keys."""
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 2))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@kinds
def test_a_stored_shield_follows_its_run_and_is_written_as_it_was(kind, tmp_path):
    stored = json.loads((FOLDER / "run.json").read_text())
    shield = shieldgym.load(FOLDER / f"{kind}.json")
    masks, memories = followed(shield, *map(np.array, stored["run"].values()))
    assert ["".join(map(str, row)) for row in masks.astype(int)] == stored[kind]["masks"]
    assert memories.tolist() == stored[kind]["memories"]
    shield.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (FOLDER / f"{kind}.json").read_bytes()


@kinds
def test_a_wrong_memory_with_a_good_checksum_is_refused_or_runs(kind, tmp_path):
    document = json.loads((FOLDER / f"{kind}.json").read_text())
    run = [np.array(x[:4]) for x in json.loads((FOLDER / "run.json").read_text())["run"].values()]
    refused = 0
    for holder, key in list(places(document["memory"])):
        right = holder[key]
        for holder[key] in (None, -7, 0, 10**6, 0.5, "x", [], {}):
            try:
                shield = opened(document, tmp_path / "shield.json")
            except ShieldGymError:
                refused += 1
            else:
                assert followed(shield, *run)[0].shape == (3, 3)
        holder[key] = right
    assert refused > 50


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("clock", {"high": 4, "cells": 4}),
        ("monitor", {"integer": False}),
        ("plans", {"name": "@plans"}),
    ],
)
def test_a_registers_axis_must_be_its_own(kind, change, tmp_path):
    document = json.loads((FOLDER / f"{kind}.json").read_text())
    document["axes"][0] |= change
    with pytest.raises(ShieldGymError, match="axis"):
        opened(document, tmp_path / "shield.json")
