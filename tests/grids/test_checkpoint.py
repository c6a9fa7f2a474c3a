import itertools
import subprocess
import sys

import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError
from shieldgym.envs.bouncing_ball import BouncingBall
from shieldgym.grids.proofs.prover import Prover
from shieldgym.grids.sampling.sampler import Sampler
from shieldgym.synthesis import proven
from tests.toys import CART, CompiledCart, HookedCart, same

SAMPLED = [
    "--env",
    "boost_converter",
    "--env-kwargs",
    "load_step=3",
    "--no-certified",
    "--no-check",
]
KILLED_AFTER_THREE_PARTS = """
import os, signal
from shieldgym.grids.checkpoint import Checkpoint
from shieldgym.scripts.cli import main

def save(*arguments, save=Checkpoint.save, saved=[]):
    saved.append(save(*arguments))
    if len(saved) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.save = save
main()
"""


def test_a_killed_run_goes_on_to_the_same_bytes(tmp_path, cli, monkeypatch):
    folder = tmp_path / "work"
    command = [sys.executable, "-c", KILLED_AFTER_THREE_PARTS, "synthesize", *SAMPLED]
    subprocess.run([*command, "--checkpoint", folder, "--workers", "1"], cwd=tmp_path)
    assert len(list(folder.glob("part-*.npz"))) == 3
    assert not (tmp_path / "shield.json").exists()
    assert cli("synthesize", *SAMPLED, "--out", "whole.json").code == 0
    finished, explored, explore = len(list(folder.glob("part-*.npz"))), [], Sampler.explore
    monkeypatch.setattr(Sampler, "explore", lambda *a: explored.append(1) or explore(*a))
    assert cli("synthesize", *SAMPLED, "--checkpoint", folder).code == 0
    assert (tmp_path / "shield.json").read_bytes() == (tmp_path / "whole.json").read_bytes()
    # One finished task is computed again, as a check.
    assert len(explored) == len(list(folder.glob("part-*.npz"))) - finished + 1


@pytest.mark.parametrize(
    ("model", "options", "difference"),
    [
        (BouncingBall(), {"samples": 4}, "settings"),
        (BouncingBall(), {"grid": "e[0,100]:50, v[-13,13]:26, location"}, "grid"),
        (BouncingBall(), {"safe": "!Stop and p < 30"}, "safety property"),
        (BouncingBall(reach=3.9), {}, "model"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused(tmp_path, model, options, difference):
    shieldgym.synthesize(BouncingBall(), preset="energy", checkpoint=tmp_path)
    with pytest.raises(ShieldGymError, match=f"another job: it differs in its {difference}"):
        shieldgym.synthesize(model, preset="energy", checkpoint=tmp_path, **options)


@pytest.mark.parametrize(
    ("noise", "difference"), [("random", "other transitions"), (None, "its model code")]
)
def test_a_change_that_only_shows_in_the_transitions_is_refused(tmp_path, noise, difference):
    gain = np.array([1.0, 1.0])

    def simulate(state, action):
        return HookedCart.simulate_from(None, state, action) * gain

    options = CART | {"simulate": simulate, "checkpoint": tmp_path, "noise": noise}
    shieldgym.synthesize(HookedCart(), **options)
    gain[1] = 0.9
    with pytest.raises(ShieldGymError, match=difference):
        shieldgym.synthesize(HookedCart(), **options)


def test_a_damaged_part_is_computed_again(tmp_path):
    options = CART | {"checkpoint": tmp_path, "certified": False}
    first = shieldgym.synthesize(HookedCart(), **options)
    cut, flipped, *_ = sorted(tmp_path.glob("part-*.npz"))
    cut.write_bytes(cut.read_bytes()[:300])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    assert same(shieldgym.synthesize(HookedCart(), **options), first)


JOB = """
from __future__ import annotations
import enum, typing, shieldgym
{comment}
Metres = float

class Units(enum.IntEnum):
    STEP = 1

class Counter(shieldgym.CompiledModel):
    variables = (shieldgym.Variable.integer("n", 0, 9),)
    action_names = ("down", "up")
    safe = "0 <= n < top"

    class Constants(typing.NamedTuple):
        top: float = 8
        stride: Metres = 1

    @staticmethod
    def dynamics(state, action, noise, c):
        return (state[0] + c.stride * Units.STEP.value * (2 * action - 1),)

    def start(self, rng):
        return (4.0,)

model = Counter(top=7.5, stride=1)
assert Counter(stride=1.5).constants.stride == 1.5
shield = shieldgym.synthesize(model, out_of_bounds="unsafe", checkpoint="parts")
assert shield.mask([7]).tolist() == [True, False]
"""


@pytest.mark.slow
def test_a_checkpoint_survives_a_comment_and_annotations_may_be_postponed(tmp_path):
    for comment in ("", "\n# Classes now start on other lines.\n"):
        (tmp_path / "job.py").write_text(JOB.format(comment=comment))
        subprocess.run([sys.executable, "job.py"], cwd=tmp_path, check=True)


def test_an_interrupted_proof_goes_on_to_the_same_shield(tmp_path, monkeypatch):
    rounds, played = Prover.rounds, []

    def interrupted(prover, done):
        yield from itertools.islice(rounds(prover, done), 4)
        raise KeyboardInterrupt

    whole = shieldgym.synthesize(CompiledCart(), **CART)
    monkeypatch.setattr(proven, "_SAVE_SECONDS", -1)
    monkeypatch.setattr(Prover, "rounds", interrupted)
    with pytest.raises(KeyboardInterrupt):
        shieldgym.synthesize(CompiledCart(), checkpoint=tmp_path, **CART)
    monkeypatch.setattr(Prover, "rounds", lambda *a: played.append(a[1]) or rounds(*a))
    for _ in range(2):
        resumed = shieldgym.synthesize(CompiledCart(), checkpoint=tmp_path, **CART)
        assert resumed.document() == whole.document()
    assert played[0] == 4 < played[1]
