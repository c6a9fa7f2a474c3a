"""A real Dask cluster of two worker processes, on loopback."""

import os
import signal
import subprocess
import sys
from unittest import mock

import dask
import pytest
from distributed import Client, LocalCluster

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.runtime.progress import Progress
from shieldgym.runtime.workers import Workers
from tests.toys import CART, CompiledCart, Drift, SteppedCart, cart_step, same


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_commands_give_the_same_bytes(client, cli, tmp_path):
    remote = ["--scheduler", client.scheduler.address]
    query = ["synthesize", "--env", "bouncing_ball", "--preset", "paper", "--out"]
    assert cli(*query, "here.json").code == cli(*query, "there.json", *remote).code == 0
    assert (tmp_path / "here.json").read_bytes() == (tmp_path / "there.json").read_bytes()
    runs = ["evaluate", "--env", "bouncing_ball", "--shield", "here.json"]
    runs += ["--max-steps", 50, "--json"]
    assert cli(*runs, *remote).out == cli(*runs).out != ""


@pytest.mark.slow
def test_plain_hooks_and_proofs_too(client):
    def noisy(state, action):
        import random

        return cart_step(state[0], state[1] + 0.2 * random.random(), action)

    for env, options in [
        (SteppedCart(), {"simulate": noisy}),
        (CompiledCart(), {"certified": True}),
    ]:
        there = shieldgym.synthesize(env, client=client, **options, **CART)
        assert same(there, shieldgym.synthesize(env, workers=2, **options, **CART))
    with pytest.raises(shieldgym.ShieldGymError, match="ZeroDivisionError"):
        shieldgym.synthesize(SteppedCart(), simulate=lambda s, a: 1 / 0, client=client, **CART)
    with pytest.raises(shieldgym.ShieldGymError, match="worker process died"):
        shieldgym.synthesize(
            SteppedCart(), simulate=lambda s, a: os._exit(1), client=client, **CART
        )


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(client, monkeypatch, tmp_path):
    converter = make_env("boost_converter", {"load_step": 3})
    shieldgym.synthesize(converter, certified=False, check=False).save(tmp_path / "here.json")
    client.wait_for_workers(2)
    victim, advance, calls = min(client.run(os.getpid).values()), Progress.advance, []

    def kill_at_the_third_task(*arguments, **options):
        calls.append(advance(*arguments, **options))
        if len(calls) == 4:
            os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr(Progress, "advance", kill_at_the_third_task)
    there = shieldgym.synthesize(converter, certified=False, check=False, client=client)
    there.save(tmp_path / "there.json")
    assert len(calls) > 8
    assert victim not in client.run(os.getpid).values()
    assert (tmp_path / "here.json").read_bytes() == (tmp_path / "there.json").read_bytes()


def test_without_the_option_dask_is_not_needed(tmp_path):
    code = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
import gymnasium, shieldgym
env = gymnasium.make("shieldgym/WaterTank-v0")
shieldgym.evaluate(env, shield=shieldgym.synthesize(env), runs=2)
try:
    shieldgym.synthesize(env, client="never contacted")
except shieldgym.ShieldGymError as error:
    print(error)
"""
    assert "needs Dask" in subprocess.check_output([sys.executable, "-c", code], text=True)


@pytest.mark.slow
def test_refine_searches_on_the_cluster_to_the_same_bytes(client, tmp_path):
    model, options = Drift(), {"samples": 2, "out_of_bounds": "safe", "refine": 100_000}
    options |= {"grid": "x[-1,1]:37, y[-1.1,1.03]:19", "noise": "random", "check": False}
    shieldgym.synthesize(model, **options).save(tmp_path / "here.json")
    with mock.patch("shieldgym.runtime.resources.Workers", wraps=Workers) as pools:
        there = shieldgym.synthesize(model, client=client, **options)
    there.save(tmp_path / "there.json")
    assert pools.call_count > 1  # One samples the transitions, and the others search.
    assert all(client in call.args for call in pools.call_args_list)
    assert there.provenance["refinement"]["leaks_repaired"] > 0
    assert (tmp_path / "here.json").read_bytes() == (tmp_path / "there.json").read_bytes()
