import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shieldgym import ShieldGymError
from shieldgym.spec.parser import MAX_NESTING, parse_condition
from shieldgym.spec.state_text import parse_values
from tests import parsers
from tests.parsers import VARIABLES

STATE = {"v": -1.5, "p": 0.25, "n": 3.0, "u": 2.0, "location": 0.0}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("!Ball.Stop", True),
        ("A[] !Ball.Stop", True),
        ("Ball.InAir && p > 0 || v > 0", True),
        ("location == Stop", False),
        ("Stop != Ball.location", True),
        ("v < \u22121e-3\r\n and\tp \u2264 .25", True),
        ("\ufeffv\u00a0\u2260 v\u00b2", True),
        ("-2 < v < p < 0", False),
        ("-v**2 == -2.25 and 2^-1 == 0.5 and 2**3**2 == 512", True),
        ("v % 2 == 0.5 and 7 - n - u == 2 and 12 / n / u == 2", True),
        ("np.abs(v) == max(0, 1, 1.5) and math.cos(pi) == -1", True),
        ("not n or n == true", False),
        ("1 / (p - 0.25) > 1e300", True),
        ("sqrt(v) >= 0", False),
    ],
)
def test_expressions_as_people_write_them(text, holds):
    assert bool(parse_condition(text, VARIABLES)(STATE)) is holds
    parsers.expression(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("abs(v) < 0,2", "decimal comma"),
        ("abs(v - 0,5) < 2", "decimal comma"),
        ("vv < 1", "Did you mean 'v'"),
        ("sine(v) < 1", "Did you mean 'sin'"),
        ("v = 1", "Compare with '=='"),
        ("v < 1 & p < 1", "join with 'and'"),
        ("v + 1", "not a condition"),
        ("(v < 1) + 1 > 0", "not a number"),
        ("(v < 1", r"expected '\)'"),
        ("", "found the end"),
        ("v < 1e999", "finite"),
        ("v ** p > 1", "must be a constant"),
        ("9**9**9 > v", "past the limit of 64"),
        ("(" * 4000 + "v" + ")" * 4000 + " < 1", "nested more than"),
        ("-" * 4000 + "v < 1", "nested more than"),
        ("v+" * 4000 + "v < 1", "nested more than"),
        ("v < 1" + " " * 10**7, "longer than 10,000"),
        ("__import__('os').system('true') == 0", "Unknown function"),
        ("v.__class__ == 0", "Unknown variable"),
        ("[x for x in ()]", "expected a number"),
        ("lambda: 0", "Unknown variable"),
        (3, "must be text"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_wrong_expressions(text, message):
    with pytest.raises(ShieldGymError, match=message) as caught:
        parse_condition(text, VARIABLES)
    assert len(str(caught.value)) < 300


def test_the_deepest_expression_works():
    text = "1 - (" * (MAX_NESTING - 2) + "v" + ")" * (MAX_NESTING - 2) + " < 0"
    assert parse_condition(str(parse_condition(text, VARIABLES)), VARIABLES)(STATE)


NUMBERS = st.recursive(
    st.sampled_from(["v", "p", "n", "2.0", "0.5", "1e-3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("abs({})**2".format),
        st.tuples(inner, inner).map(lambda pair: "min({}, {})".format(*pair)),
    ),
)


@settings(max_examples=300)
@given(NUMBERS)
def test_arithmetic_is_pythons(text):
    try:
        expected = eval(text, dict(STATE))
    except ZeroDivisionError:
        return
    value = parse_condition(f"{text} < 0", VARIABLES).args[0](STATE)
    assert math.isclose(value, expected, rel_tol=1e-12, abs_tol=1e-12)
    parsers.expression(f"{text} < p")


PIECES = "v p n Stop location ( ) , + - * / % ** < <= == != ! && || abs max 0 1 .5 1e308 = pi true"


@settings(max_examples=1000)
@given(
    st.one_of(
        st.text(max_size=20), st.lists(st.sampled_from(PIECES.split()), max_size=12).map(" ".join)
    )
)
def test_any_text_is_an_expression_or_a_clear_error(text):
    parsers.expression(text)


@pytest.mark.parametrize(
    "text",
    ["v=-1, location=Stop", "{Ball.location: 1;\nv = \u22121e0,}", "(v=-2/2 location=Ball.Stop)"],
)
def test_states_as_people_write_them(text):
    assert parse_values(text, VARIABLES) == {"v": -1, "location": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v=0,5, p=1", "decimal comma"),
        ("v=1, v=2", "twice"),
        ("n=0.5", "discrete"),
        ("location=Stopp", "Did you mean 'Stop'"),
        ("location=2", "Unknown value"),
        ("0, 5", "Write a state as"),
        ("pp=1", "Did you mean 'p'"),
    ],
)
def test_wrong_states(text, message):
    with pytest.raises(ShieldGymError, match=message):
        parse_values(text, VARIABLES)
