import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shieldgym import ShieldGymError
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.grid_text import parse_grid
from tests import parsers
from tests.parsers import VARIABLES

PAPER = Grid((Axis("v", -13, 13, 1300), Axis("p", 0, 11, 550), Axis("location", 0, 2, 2, True)))


@pytest.mark.parametrize(
    "text",
    [
        "v[-13,13]:1300, p[0,11]:550, location",
        "{ v[-13, 13]:1300, p[0, 11]:550, Ball.location }",
        "{\r\n  v [ \u221213 , +13 ] : 1300,\r\n  p[0,11]:550,\r\n  location,\r\n}",
        "v[-1.3e1,13.]:1.3e3\np[0e-3,11]:550\nlocation[0,1]\n",
        "\ufeffv[\u201313;13]:1_300; p[0,\u00a011]:550; location;",
    ],
)
def test_the_papers_grid_as_people_write_it(text):
    assert parse_grid(text, VARIABLES) == PAPER


def test_integer_and_periodic_axes():
    n, u, v = parse_grid("n, u[-2,2], v[-pi,pi]:8 periodic", VARIABLES).axes
    assert (n.cells, u.edges.tolist(), u.integer) == (8, [-2, -1, 0, 1, 2, 3], True)
    assert (v.periodic, v.high) == (True, math.pi)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v[0,1]", r"v is real.*v\[0,1\]:100"),
        ("u[0,1.5]", "u is real"),
        ("v[0,5,1,5]:10", "decimal comma"),
        ("v[0,5;1]:10", "decimal comma"),
        ("v[0,1]:1,300", "thousands separator"),
        ("v[1,0]:10", "reversed"),
        ("n[5,2]", "reversed"),
        ("v[0,1]:0", "has 0 cells"),
        ("v[0,1]:2.5", "must be whole"),
        ("v[0,1]:1e9", "Give 1 to 16,777,216"),
        ("v[1e16,1e16+2]:100", "too narrow"),
        ("v[-1e308,1e308]:1", "infinite range"),
        ("v[nan,1]:4", "Unknown variable 'nan'"),
        ("v", "needs bounds"),
        ("n[0,7]:4", "is discrete"),
        ("locaton", "Did you mean 'location'"),
        ("v[0,1]:4, v[0,1]:4", "twice"),
        ("{v[0,1]:4", "expected '}'"),
        ("", "expected a variable's name"),
    ],
)
def test_wrong_grids(text, message):
    with pytest.raises(ShieldGymError, match=message):
        parse_grid(text, VARIABLES)


PIECES = "v n u location [ ] [0, 1] :3 : , { } - 7 1e300 1e-300 .5 pi periodic ;"
NUMBER = st.one_of(st.floats(), st.integers(-9, 9))
AXIS = st.builds(
    "{}[{},{}]{}".format, st.sampled_from("vnu"), NUMBER, NUMBER, st.sampled_from(["", ":1", ":77"])
)


@settings(max_examples=1000)
@given(
    st.one_of(
        st.text(max_size=20),
        AXIS,
        st.lists(st.sampled_from(PIECES.split()), max_size=12).map("".join),
    )
)
def test_any_text_is_a_grid_or_a_clear_error(text):
    parsers.grid(text)
