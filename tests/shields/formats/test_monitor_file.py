import copy
import json

import pytest

from shieldgym import ShieldGymError
from shieldgym.shields.formats import native
from shieldgym.shields.formats.load import from_bytes
from tests import parsers


@pytest.fixture(scope="module")
def document():
    return json.loads(json.dumps(parsers.shield_with_a_monitor().document()))


def places(value):
    """Each container under a JSON value, with each of its keys."""
    keys = value if isinstance(value, dict) else range(len(value) * isinstance(value, list))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_any_damage_to_a_monitor_is_refused_or_harmless(document):
    damaged = copy.deepcopy(document)
    for holder, key in [*places(damaged["memory"]), *places(damaged["axes"]), (damaged, "safe")]:
        original = holder[key]
        for holder[key] in (None, -9, 99, 10**30, 0.5, [], "prev(s)", "action == 1", "true"):
            parsers.file(json.dumps(damaged).encode())
        holder[key] = original


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d.update(memory=[]),
        lambda d: d["memory"].append(d["memory"][0]),
        lambda d: d["axes"][0].update(name="s"),
        lambda d: d["memory"][0].update(words=["one"], table=[[0] * 8]),
    ],
    ids=["missing", "twice", "no axis", "other size"],
)
def test_a_monitor_must_fit_its_grid(document, damage):
    damaged = copy.deepcopy(document)
    damage(damaged)
    damaged["sha256"] = native.checksum(damaged)
    with pytest.raises(ShieldGymError):
        from_bytes(json.dumps(damaged).encode(), "the file")
