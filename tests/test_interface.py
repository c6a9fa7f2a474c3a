"""The parameters and the flags of every release are still there."""

import inspect
import json
from pathlib import Path

import pytest

import shieldgym
import shieldgym.agents

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("release-*/interface.json"))


def recorded(part):
    return [
        pytest.param(name, then, id=f"{path.parent.name} {name}")
        for path in RELEASES
        for name, then in json.loads(path.read_text())[part].items()
    ]


@pytest.mark.parametrize(("name", "then"), recorded("parameters"))
def test_a_public_name_keeps_its_parameters(name, then):
    thing = shieldgym
    for part in name.split("."):
        thing = getattr(thing, part)
    now = inspect.signature(thing).parameters
    positional = [key for key, p in now.items() if p.kind != p.KEYWORD_ONLY]
    assert positional[: len(then["positional"])] == then["positional"]
    assert set(then["keywords"]) <= set(now)
    added = [p for key, p in now.items() if key not in then["positional"] + then["keywords"]]
    assert all(p.default is not p.empty for p in added)


@pytest.mark.parametrize(("command", "then"), recorded("flags"))
def test_a_command_keeps_its_flags(command, then, cli):
    shown = cli(command, "--help").out
    assert [flag for flag in then if flag not in shown] == []
