import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shieldgym import ShieldGymError, Variable
from shieldgym.spec.parser import MAX_NESTING, parse_condition
from shieldgym.spec.rules.parser import parse_rule
from tests import parsers
from tests.parsers import ACTIONS, VARIABLES


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("hit implies prev(Stop)", "action == hit implies prev(location == Stop)"),
        ("A[] action == 1 imply p > 0", "action == 1 implies p > 0"),
        ("'go on' != action || once(n, 2*3)", "'go on' != action or once(n != 0, 6)"),
        ("n and hit implies v < 0 or p < 0", "n != 0 and action == hit implies v < 0 or p < 0"),
        ("(hit implies n) implies n", "(action == hit implies n != 0) implies n != 0"),
        ("hit implies (wait implies n)", "action == hit implies action == wait implies n != 0"),
        ("v > 0 implies p > 0", "not v > 0 or p > 0"),
        ("since(reward > 0, changed(Ball.location))", "since(reward > 0, changed(location))"),
    ],
)
def test_rules_as_people_write_them(text, written):
    assert str(parse_rule(text, VARIABLES, ACTIONS)) == written
    parsers.rule(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("G(p > 0)", "for G p write just p"),
        ("G !Stop", "for G p write just p"),
        ("[] p > 0", "for G p write just p"),
        ("G(hit -> X wait)", r"write just p.*prev\(p\) implies q"),
        ("hit implies X !hit", r"prev\(p\) implies q"),
        ("F p > 1", "F needs a deadline"),
        ("F[0,5] (p > 1)", "F needs a deadline"),
        ("F<=5 p > 1", "F needs a deadline"),
        ("GF hit", "F needs a deadline"),
        ("A<> Stop", "F needs a deadline"),
        ("eventually(Stop)", "F needs a deadline"),
        ("(v < 1 U Stop) and n", r"not p implies once\(q\)"),
        ("X > 1 and n", "Unknown variable"),
        ("changed(action) -> n", "write 'implies'"),
        ("p > 0 => n", "write 'implies'"),
        ("action", "compare the action"),
        ("action == 3", "no action 3"),
        ("action == Stop", "no action Stop"),
        ("action == hti", "Did you mean 'hit'"),
        ("location == 'hit'", "only an action's name"),
        ("action < wait < v", "with `action` itself"),
        ("changed(v)", "discrete variable"),
        ("changed(n + 1)", "discrete variable"),
        ("held(hit)", r"Write held\(p, k\)"),
        ("held(hit, 0)", "whole number"),
        ("once(hit, 1.5)", "whole number"),
        ("once(hit, n)", "must be a constant"),
        ("since(hit)", r"Write since\(p, q\)"),
        ("prev(hit, 2)", "takes 1 argument"),
        ("prev hit", "takes brackets"),
        ("prev(v) < v", "not a condition"),
        ("hold(hit, 2)", "Did you mean 'held'"),
        ("prev(" * 1500 + "hit" + ")" * 1500, "nested more than"),
        ("abs(" * 1500 + "v" + ")" * 1500, "nested more than"),
        ("(" * 4000 + "hit" + ")" * 4000, "nested more than"),
        ("v<(" * 2000 + "v" + ")" * 2000, "nested more than"),
        ("n implies " * 900 + "n", "nested more than"),
        ("once(hit)" + " " * 10**5, "longer than 10,000"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_wrong_rules(text, message):
    with pytest.raises(ShieldGymError, match=message) as caught:
        parse_rule(text, VARIABLES, ACTIONS)
    assert len(str(caught.value)) < 400


def test_the_deepest_rules_work():
    depth = MAX_NESTING - 2
    for text in (
        "once(" * depth + "hit" + ")" * depth,
        "(abs(" * depth + "v" + "))" * depth + " < 1",
        "hit implies " * (depth - 1) + "n",
    ):
        parse_rule(text, VARIABLES, ACTIONS)
        parsers.rule(text)


@pytest.mark.parametrize(
    "name",
    ["action", "prev", "once", "held", "since", "changed", "implies", "hit", "G", "F", "U", "X"],
)
def test_a_models_own_names_keep_their_meaning(name):
    for variables, constants in [
        ([Variable.integer(name, 0, 9)], None),
        ([Variable.location("mode", ["other", name])], None),
        ([], {name: 2}),
    ]:
        text = f"{name} == 1 or 3 < {name} < 5" if constants else f"{name} and not {name} == 1"
        expected = parse_condition(text, variables, constants)
        assert parse_rule(text, variables, ACTIONS, constants) == expected


def test_a_variable_and_an_operation_may_share_a_name():
    variables = [Variable.integer("action", 0, 9), Variable.integer("held", 0, 1)]
    rule = parse_rule("held(held, 2) implies changed(action)", variables, ACTIONS)
    assert rule.names == {"action", "held"}


PIECES = (
    "v n Stop action hit 'go on' ' ( ) , - > < == != ! && || implies prev( once( held( since( "
    "changed( 0 2 1e9 true reward G X F U [ ]"
)
FORMS = "{} and {};{} or {};{} implies {};!{};({});prev({});once({});held({}, 2);since({}, {})"
RULES = st.recursive(
    st.sampled_from(["hit", "Stop", "n", "0 < v < p", "action > n", "changed(n)", "terminated"]),
    lambda inner: st.tuples(
        st.sampled_from(FORMS.split(";")),
        inner,
        inner,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=8,
)


@settings(max_examples=400)
@given(st.one_of(RULES, st.lists(st.sampled_from(PIECES.split()), max_size=10).map(" ".join)))
def test_any_text_is_a_rule_or_a_clear_error(text):
    parsers.rule(text)
