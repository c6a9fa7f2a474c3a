import functools
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from tests.toys import CART, Drift, HookedCart, SteppedCart, cart_step

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
OTHER = "not the model that the shield was made for"


def pole(**attributes):
    env = gym.make("CartPole-v1")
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
    "changed",
    [pole(force_mag=3.0), pole(gravity=9.81), pole(kinematics_integrator="other"), Wind(pole())],
)
def test_changed_physics_is_noticed_from_a_file(shield, changed, tmp_path):
    shield.save(tmp_path / "shield.json")
    with pytest.warns(ShieldGymWarning, match=OTHER + ".*action . leads to"):
        ShieldWrapper(changed, tmp_path / "shield.json")
    with pytest.warns(ShieldGymWarning, match=OTHER):
        shieldgym.evaluate(changed, shield=shieldgym.compact(shield), runs=1, max_steps=1)
    ShieldWrapper(changed, shield, allow_mismatch=True)


def test_the_same_physics_passes_whatever_watches_it(shield):
    watched = gym.wrappers.NormalizeObservation(gym.wrappers.RecordEpisodeStatistics(pole()))
    ShieldWrapper(watched, shield)
    assert len(str(shield.provenance["probes"])) < 1500


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_every_sub_environment_is_tried(shield, kind):
    vector = kind([pole, pole])
    try:
        ShieldVectorWrapper(vector, shield)
        vector.set_attr("force_mag", [10.0, 3.0])
        with pytest.warns(ShieldGymWarning, match="Sub-environment 1 is " + OTHER):
            ShieldVectorWrapper(vector, shield)
    finally:
        vector.close()


def test_a_native_vector_is_tried(shield):
    vector = gym.make_vec("CartPole-v1", 2)
    ShieldVectorWrapper(vector, shield)
    vector.unwrapped.force_mag = 3.0
    with pytest.warns(ShieldGymWarning, match=OTHER):
        ShieldVectorWrapper(vector, shield)


def test_random_steps_repeat_and_leave_the_users_generators_alone():
    env = Gusty()
    shield = shieldgym.synthesize(env, samples=2, certified=False, check=False, **CART)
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


@pytest.mark.parametrize(("kind", "via"), [(HookedCart, "hook"), (SteppedCart, "run")])
def test_a_state_that_cannot_be_set(kind, via):
    options = {"state": lambda env: env.state, "certified": False, **CART}
    if via == "run":
        options["simulate"] = lambda state, action: cart_step(*state, action)
    shield = shieldgym.synthesize(kind(), **options)
    assert shield.provenance["probes"]["via"] == via
    ShieldWrapper(kind(), shield)
    env = kind()
    env.simulate_from = lambda state, action: np.array(cart_step(*state, 1))
    env.step = functools.partial(lambda own, action: kind.step(own, 1), env)
    with pytest.warns(ShieldGymWarning, match=OTHER):
        ShieldWrapper(env, shield)
