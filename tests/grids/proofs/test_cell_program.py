"""What a proof may not take for granted: omitted variables, whole numbers and the domain."""

import pytest

import shieldgym
from shieldgym import CompiledModel, Uniform, Variable
from tests.toys import CART, CompiledCart

pytestmark = pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
OPTIONS = {"out_of_bounds": "unsafe", "certified": True, "check": False}


class Counter(CompiledModel):
    variables = (Variable.integer("n", 0, 3), Variable.real("y", -1, 1))
    action_names = ("stay", "huge", "tiny", "half")
    safe = "n < 3"

    @staticmethod
    def dynamics(state, action, noise, c):
        n, y = state
        if (action == 1 and y > 1e50) or (action == 2 and y < -1e50):
            return 3.0, y
        return 0.5 if action == 3 and 0.3 < noise[0] < 0.3000001 else n, y

    def noise(self):
        return [Uniform("draw", 0, 1)]

    def start(self, rng):
        return 0, 0.0


def test_an_omitted_variable_takes_any_value_and_a_fraction_is_in_no_whole_cell():
    shield = shieldgym.synthesize(Counter(), "n[0,3]", **OPTIONS)
    assert shield.mask([0, 0.0]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("certified", [True, False])
def test_a_domain_that_steps_leave_is_not_trusted(certified):
    """Beyond the domain nothing is known, so no run may get there."""
    options = CART | {"certified": certified, "check": False}
    assert shieldgym.synthesize(CompiledCart(), **options).mask([5.9, 2.0]).any()
    shield = shieldgym.synthesize(CompiledCart(), **options, domain="x < 6")
    assert shield.mask([3.0, 0.0]).any()
    assert not shield.mask([5.9, 2.0]).any()
