"""A shield records the constants that it relies on, and every guard compares them."""

import copy
import functools
import json
import pickle
import random
import runpy
import warnings

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from tests.toys import CART, CompiledCart, Drift, HookedCart, SteppedCart, cart_step

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
OTHER = "not the model that the shield was made for"


def pole(render_mode=None, **attributes):
    env = gym.make("CartPole-v1", render_mode=render_mode)
    vars(env.unwrapped).update(attributes)
    return env


@pytest.fixture(scope="module")
def shield():
    return shieldgym.synthesize(
        pole(),
        "theta[-0.2,0.2]:40, dtheta[-3,3]:40",
        variables="x, dx, theta, dtheta",
        safe="abs(theta) < 0.2",
        out_of_bounds="unsafe",
        check=False,
    )


class Wind(gym.Wrapper):
    def step(self, action):
        self.unwrapped.state[3] += 0.01
        return self.env.step(action)


class Gusty(SteppedCart):
    gust = 0.02

    def step(self, action):
        self.state[1] += self.gust * (self.np_random.uniform(-1, 1) + random.random())
        return super().step(action)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (pole(force_mag=3.0), "`force_mag` was 10, and is now 3"),
        (pole(gravity=9.81), "`gravity` was 9.8, and is now 9.81"),
        (pole(kinematics_integrator="other"), "was 'euler', and is now 'other'"),
        (Wind(pole()), "the wrapper Wind is new"),
    ],
)
def test_changed_physics_is_noticed_from_a_file(shield, changed, words, tmp_path):
    shield.save(tmp_path / "shield.json")
    with pytest.warns(ShieldGymWarning, match=f"{OTHER}.*{words}"):
        ShieldWrapper(changed, tmp_path / "shield.json")
    with pytest.warns(ShieldGymWarning, match=words):
        shieldgym.evaluate(changed, shield=shieldgym.compact(shield), runs=1, max_steps=1)
    run(ShieldWrapper(changed, shield, allow_mismatch=True))


def run(env, steps=30):
    env.reset(seed=0)
    for _ in range(steps):
        if any(env.step(1)[2:4]):
            env.reset()


class Shaped(gym.Wrapper):
    def step(self, action):
        observation, reward, *ends, info = self.env.step(action)
        reward -= abs(self.unwrapped.state[2])
        self.last, info["tilt"] = reward, self.unwrapped.state[2]
        return observation, reward, *ends, info


def test_sound_uses_get_no_warning(shield):
    watched = gym.wrappers.NormalizeObservation(gym.wrappers.RecordEpisodeStatistics(pole()))
    for env in (watched, Shaped(pole()), pole("rgb_array"), pole(_sutton_barto_reward=True)):
        run(ShieldWrapper(env, shield))
    run(ShieldWrapper(pole("human", screen_width=60), shield), steps=2)
    assert len(json.dumps(shield.provenance["constants"])) < 1000


def test_the_constants_are_among_the_assumptions(shield, cli):
    assert {"`force_mag` is 10.", "The code of `step` stays as it was."} <= {*shield.assumptions}
    shield.save("shield.json")
    assert "`gravity` is 9.8." in cli("info", "shield.json").out
    assert shield.document()["version"] == 1


@pytest.mark.parametrize(
    "clone", [lambda env: env, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_change_in_mid_episode_is_told_once_and_before_the_step(shield, clone):
    run(env := ShieldWrapper(pole(), shield), steps=1)
    env = clone(env)
    env.step(0)
    env.set_wrapper_attr("tau", 0.03)
    before = env.unwrapped.state.tolist()
    with pytest.raises(ShieldGymWarning, match=r"`tau` was 0\.02, and is now 0\.03"):
        env.step(0)
    assert env.unwrapped.state.tolist() == before
    run(env)


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_every_sub_environment_is_compared(shield, kind):
    vector = kind([pole, pole])
    try:
        shielded = ShieldVectorWrapper(vector, shield)
        shielded.reset(seed=0)
        vector.set_attr("force_mag", [10.0, 10.01])
        steps = range(1 if kind is gym.vector.SyncVectorEnv else 600)
        with pytest.warns(ShieldGymWarning, match="Sub-environment 1 is " + OTHER):
            [shielded.step(np.ones(2, int)) for _ in steps]
        with pytest.warns(ShieldGymWarning, match="Sub-environment 1 is " + OTHER):
            ShieldVectorWrapper(vector, shield)
    finally:
        vector.close()


def test_a_native_vector_is_compared(shield):
    vector = gym.make_vec("CartPole-v1", 2)
    shielded = ShieldVectorWrapper(vector, shield)
    shielded.reset(seed=0)
    shielded.step(np.ones(2, int))
    vector.unwrapped.force_mag = 3.0
    with pytest.warns(ShieldGymWarning, match="`force_mag`"):
        shielded.step(np.ones(2, int))


def test_set_attr_on_the_vec_env(shield):
    from shieldgym.agents.vec_env import ShieldVecEnv

    envs = ShieldVecEnv(pole(), shield, 2)
    envs.seed(0)
    envs.reset()
    envs.step(np.ones(2, int))
    envs.set_attr("length", 0.6, 1)
    with pytest.warns(ShieldGymWarning, match="`length` was 0.5, and is now 0.6"):
        envs.step(np.ones(2, int))


class Seldom(SteppedCart):
    def reset(self, **options):
        result = super().reset(**options)
        self.drift = 0.01 * (options.get("seed", 0) > 10**6)
        return result

    def step(self, action):
        self.state = self.state + self.drift
        return super().step(action)


def test_evaluate_compares_after_each_reset():
    shield = shieldgym.synthesize(Seldom(), check=False, **CART)
    with pytest.warns(ShieldGymWarning, match="`drift` was 0, and is now 0.01") as said:
        shieldgym.evaluate(Seldom(), shield=shield, runs=60, max_steps=2, workers=1)
    assert len(said) == 1


def test_no_wrapper_steps_anything_of_its_own_accord(shield, monkeypatch):
    monkeypatch.setattr(type(pole().unwrapped), "step", lambda *_: pytest.fail("It stepped."))
    ShieldWrapper(Shaped(pole()), shield, allow_mismatch=True).reset()
    for kind in (gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv):
        vector = kind([lambda: Shaped(pole())])
        with pytest.warns(ShieldGymWarning, match="the code of `step` has changed"):
            ShieldVectorWrapper(vector, shield).reset()
        vector.close()


SOURCE = """
from tests.toys import SteppedCart

class Cart(SteppedCart):
    def step(self, action):{}
        return super().step({})
"""


def test_code_counts_and_its_comments_do_not(tmp_path):
    def cart(name, *parts):
        (tmp_path / name).write_text(SOURCE.format(*parts))
        return runpy.run_path(str(tmp_path / name))["Cart"]()

    shield = shieldgym.synthesize(cart("a.py", "", "action"), check=False, **CART)
    run(ShieldWrapper(cart("b.py", "\n        'Words.'  # More.", "(action)"), shield))
    with pytest.warns(ShieldGymWarning, match="the code of `step` has changed"):
        ShieldWrapper(cart("c.py", "", "2 - action"), shield)


@pytest.mark.parametrize("records", [[3], [{"path": "x"}], [{"path": ["<class"], "value": {}}]])
def test_odd_records_do_not_break_a_wrapper(shield, records):
    odd = shieldgym.GridShield(
        shield.spec.noting(constants=records), shield.action_sets, shield.labels
    )
    with warnings.catch_warnings(action="ignore"):
        run(ShieldWrapper(pole(), odd))
    assert len(odd.assumptions) < len(shield.assumptions)


def test_a_sampled_step_records_what_never_changed():
    env = Gusty()
    shield = shieldgym.synthesize(env, samples=2, noise="random", check=False, **CART)
    env.reset(seed=3)

    def seen():
        return random.getstate(), env.np_random.bit_generator.state, env.state.tolist()

    before = seen()
    ShieldWrapper(env, shield)
    assert seen() == before
    env.gust = 0.03
    with pytest.warns(ShieldGymWarning, match=OTHER):
        ShieldWrapper(env, shield)


def test_a_compiled_model_is_known_by_its_noise_too():
    with warnings.catch_warnings(action="ignore"):
        shield = shieldgym.synthesize(
            Drift(), "x[-1,1]:60, y[-1.1,1.03]:30", out_of_bounds="unsafe", certified=False
        )
    ShieldWrapper(Drift(), shield)
    ShieldWrapper(type("Watched", (gym.Wrapper,), {"step": Wind.__base__.step})(Drift()), shield)
    rough = Drift()
    rough.disturbances = (shieldgym.Uniform("gust", -0.1, 0.1), rough.disturbances[1])
    with pytest.warns(ShieldGymWarning, match=OTHER):
        ShieldWrapper(rough, shield)


@pytest.mark.parametrize("kind", [HookedCart, SteppedCart])
def test_a_state_that_cannot_be_set(kind):
    options = {"state": lambda env: env.state, "certified": False, **CART}
    if kind is SteppedCart:
        options["simulate"] = lambda state, action: cart_step(*state, action)
    shield = shieldgym.synthesize(kind(), **options)
    run(ShieldWrapper(kind(), shield))
    env = kind()
    env.simulate_from = lambda state, action: np.array(cart_step(*state, 1))
    env.step = functools.partial(lambda own, action: kind.step(own, 1), env)
    with pytest.warns(ShieldGymWarning, match=OTHER):
        ShieldWrapper(env, shield)


LIMITS = {"wall": 9.7}


def test_a_global_of_the_rule_is_compared_and_the_wrapper_can_still_be_copied(monkeypatch):
    def safe(state):
        return 0.3 < state[0] < LIMITS["wall"]

    shield = shieldgym.synthesize(SteppedCart(), check=False, **CART | {"safe": safe})
    run(env := ShieldWrapper(SteppedCart(), shield))
    watched = gym.wrappers.RecordEpisodeStatistics(env)
    assert shieldgym.evaluate(watched, runs=2, max_steps=5).unsafe_runs == 0
    monkeypatch.setitem(LIMITS, "wall", 8)
    with pytest.warns(ShieldGymWarning, match=r"`LIMITS` was .*9\.7.*, and is now .*8"):
        env.step(1)


def test_a_wrapper_that_may_change_a_compiled_step_costs_the_proof():
    class Slips(gym.Wrapper):
        def step(self, action):
            return self.env.step(2 if self.np_random.random() < 1e-9 else action)

    with pytest.warns(ShieldGymWarning, match="not proven, since the wrapper Slips"):
        shield = shieldgym.synthesize(Slips(CompiledCart()), check=False, **CART)
    assert shield.provenance["method"] == "sampled"


def test_a_native_vector_of_a_compiled_model_is_compared():
    shield = shieldgym.synthesize(CompiledCart(), check=False, **CART)
    shielded = ShieldVectorWrapper(CompiledCart.vector(3), shield)
    shielded.reset(seed=0)
    shielded.step(np.ones(3, int))
    shielded.unwrapped.model.disturbances = (shieldgym.Uniform("gust", 0, 1),)
    with pytest.warns(ShieldGymWarning, match="`disturbances`"):
        shielded.reset()
