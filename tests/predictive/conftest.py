import pytest

from tests.predictive.carts import cart, quick_shield


@pytest.fixture(scope="session")
def box_shield():
    return quick_shield(cart())


@pytest.fixture(scope="session")
def listed_shield():
    return quick_shield(cart(listed=True))
