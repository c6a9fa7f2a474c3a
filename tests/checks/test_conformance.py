import gymnasium as gym
import numpy as np
import pytest

from shieldgym import ShieldGymError, check_model
from shieldgym.adapters.env_names import make_env
from shieldgym.registration import BUILT_IN
from tests.toys import CART, HookedCart, SteppedCart, cart_step


class Windy(SteppedCart):
    def simulate_from(self, state, action):
        return np.array(cart_step(*state, action)) + self.np_random.uniform(-0.1, 0.1, 2)

    def step(self, action):
        self.state = Windy.simulate_from(self, self.state, action)
        return self.state.astype(np.float32), 0.0, False, False, {}


def with_hook(base, hook, name="simulate_from"):
    return type("Faulty", (base,), {name: hook})()


def disturbing(self, state, action):
    self.state = np.array(cart_step(*state, action))
    return self.state


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.slow
def test_the_built_in_models_pass(name):
    assert check_model(make_env(name)) is None


def test_sound_models_pass_and_are_left_alone():
    env = Windy()
    env.reset(seed=0)
    check_model(env, CART["grid"])
    assert env.state.tolist() == [5, 0.1]
    check_model(HookedCart(), CART["grid"])
    check_model(gym.make("FrozenLake-v1"))
    grid = "theta[-0.2,0.2]:9, dtheta[-3,3]:9"
    check_model(
        gym.make("CartPole-v1"), grid, variables="x,dx,theta,dtheta", safe="abs(theta) < 0.2"
    )


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (
            with_hook(SteppedCart, lambda _, s, a: cart_step(*s, 2 - a)),
            "disagrees.*gives v.*one function",
        ),
        (with_hook(Windy, lambda _, s, a: cart_step(*s, a)), "disagrees"),
        (with_hook(Windy, lambda e, s, a: Windy.simulate_from(e, s, a) + 0.15), "disagrees"),
        (with_hook(HookedCart, lambda _, s, a: s, "simulate_from_batch"), "disagrees"),
        (with_hook(SteppedCart, disturbing), "disturbs.*changed `state`.*arguments alone"),
        (with_hook(SteppedCart, lambda _, s, a: s[:1]), r"of shape \(2,\)"),
        (with_hook(SteppedCart, lambda _, s, a: s * np.nan), "returns NaN.*Look for"),
        (with_hook(SteppedCart, lambda _, s, a: s[5]), "IndexError"),
    ],
)
def test_each_fault_is_found_with_its_remedy(env, message):
    with pytest.raises(ShieldGymError, match=message):
        check_model(env, CART["grid"])


def test_an_omitted_variable_that_matters():
    with pytest.raises(ShieldGymError, match=r"omits v.*another x. Add v to the grid"):
        check_model(Windy(), "x[0,10]:40")
    with pytest.raises(ShieldGymError, match=r"omits x.*another safety"):
        check_model(HookedCart(), "v[-4,4]:40", safe="x < 6")
    with pytest.raises(ShieldGymError, match="omits R"):
        check_model(make_env("boost_converter"), "x1[0,4]:4, x2[14,16]:4")


def test_state_that_step_hides():
    class Tiring(SteppedCart):
        def reset(self, **options):
            self.steps = 0
            return super().reset(**options)

        def step(self, action):
            self.steps += 1
            return super().step(action if self.steps < 5 else 1)

    with pytest.raises(ShieldGymError, match="does not hold all that `step` reads"):
        check_model(Tiring())
