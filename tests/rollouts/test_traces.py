import csv
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import Variable, simulate
from shieldgym.adapters.env_names import make_env
from shieldgym.rollouts.traces import write_csv


def always_off(observations, masks):
    return np.zeros(len(masks), int)


@pytest.mark.parametrize(
    ("name", "runs", "safe"), [("random_walk", 2600, None), ("CartPole-v1", 60, "abs(s2) < 0.1")]
)
def test_the_runs_are_those_that_evaluate_sums_up_over_several_batches(name, runs, safe):
    options = {"runs": runs, "seed": 4, "safe": safe}
    traces = simulate(make_env(name), **options)
    result = shieldgym.evaluate(make_env(name), **options)
    assert len(traces) == runs
    assert sum(trace.unsafe for trace in traces) == result.unsafe_runs > 0
    assert np.mean([trace.costs.sum() for trace in traces]) == pytest.approx(result.cost_mean)


def test_runs_of_different_lengths_each_replay_in_the_environment():
    env = make_env("water_tank")
    traces = simulate(env, runs=8)
    assert len({len(trace.actions) for trace in traces}) > 3
    for trace in traces:
        states, costs = [env.reset()[0]], []
        for action in trace.actions:
            observation, _, _, _, info = env.step(action)
            states.append(observation)
            costs.append(info["cost"])
        np.testing.assert_array_equal(trace.states, states)
        np.testing.assert_array_equal(trace.costs, costs)
        np.testing.assert_array_equal(trace.times, range(len(states)))
        np.testing.assert_array_equal(trace["phase"], trace.times % 8)
        assert trace.unsafe == info["unsafe"]


def test_the_actions_are_those_that_ran_after_the_shield(preset):
    shield = preset("water_tank")
    (trace,) = simulate(shieldgym.ShieldWrapper(make_env("water_tank"), shield), always_off)
    assert (len(trace.actions), trace.unsafe) == (200, False)
    np.testing.assert_array_equal(trace.replaced, ~shield.mask(trace.states[:-1])[:, 0])
    np.testing.assert_array_equal(trace.actions, trace.replaced)


def test_a_safety_property_is_optional_but_a_shields_is_used():
    env = gym.make("CliffWalking-v1")
    assert not any(trace.unsafe for trace in simulate(env, runs=5, max_steps=100))
    shield = shieldgym.synthesize(env, safe="reward > -100")
    lax = shieldgym.GridShield(shield.spec, np.ones_like(shield.action_sets), shield.labels)
    for traces in (
        simulate(env, shield=lax, runs=5),
        simulate(shieldgym.ShieldWrapper(env, lax), runs=5),
    ):
        assert all(trace.unsafe and trace.costs[-1] == 100 for trace in traces)


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper], ids=["native", "wrapped"])
def test_frames_show_the_first_run_and_do_not_change_it(wrap):
    env, frames = wrap(make_env("water_tank")), []
    traces = simulate(env, runs=6, seed=0, on_frame=frames.append)
    assert len(traces[0].actions) < max(len(trace.actions) for trace in traces)
    np.testing.assert_array_equal(traces[0].states, simulate(env, runs=6, seed=0)[0].states)
    replay = make_env("water_tank", {"render_mode": "rgb_array_list"})
    replay.reset()
    for action in traces[0].actions:
        replay.step(action)
    np.testing.assert_array_equal(frames, replay.render())
    assert env.unwrapped.render_mode is None


def test_filming_stops_when_told_and_the_run_goes_on():
    frames = []

    def three(frame):
        frames.append(frame)
        return len(frames) < 3

    (trace,) = simulate(make_env("bouncing_ball"), max_steps=10, on_frame=three)
    assert (len(frames), len(trace.actions)) == (3, 10)


def test_csv_holds_every_state_exactly(tmp_path):
    traces = simulate(make_env("bouncing_ball"), "first", runs=2)
    write_csv(traces, tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]) == "run,step,time,v,p,location,action,replaced,cost,unsafe"
    for number, trace in enumerate(traces):
        own = [row for row in rows if row["run"] == str(number)]
        assert [float(row["p"]) for row in own] == trace["p"].tolist()
        assert [row["action"] for row in own] == ["nohit"] * len(trace.actions) + [""]
        assert [row["unsafe"] for row in own] == ["0"] * len(trace.actions) + ["1"]
        assert own[3]["time"] == "0.3"


def test_a_variable_keeps_a_name_that_a_column_also_has(tmp_path):
    (trace,) = simulate(make_env("random_walk"))
    write_csv([replace(trace, variables=(Variable("cost"), Variable("time")))], tmp_path / "a.csv")
    header = (tmp_path / "a.csv").read_text().splitlines()[0]
    assert header == "run,step,time_,cost,time,action,replaced,cost_,unsafe"
