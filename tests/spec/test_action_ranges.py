import numpy as np
import pytest
from gymnasium import spaces

from shieldgym import ShieldGymError
from shieldgym.spec.action_ranges import ActionRanges
from shieldgym.spec.actions import Actions

ONE_FLOAT = np.nextafter(np.float32(1), np.float32(2))
BOXES = [
    spaces.Box(-2, 2, (1,)),
    spaces.Box(-2, 2, ()),
    spaces.Box(0, 1, (1,), np.float64),
    spaces.Box(-3e-30, 0.7, (1,), np.float64),
    spaces.Box(np.float32([1]), np.float32([ONE_FLOAT])),
    spaces.Box(np.float32([-3, 0.1]), np.float32([2, 0.3])),
    spaces.Box(np.float32([-1, 5, -7]), np.float32([1, 5, -2])),
]


@pytest.mark.parametrize("space", BOXES, ids=str)
def test_each_action_of_a_box_is_in_exactly_one_column(space):
    ranges, rng = ActionRanges.of(space), np.random.default_rng(0)
    lows, highs = ranges.ends
    ends = np.vstack([lows, highs]).astype(space.dtype)
    inner = rng.uniform(space.low.ravel(), space.high.ravel(), (200, ranges.size))
    beside = [np.nextafter(ends, ends.dtype.type(side)) for side in (-np.inf, np.inf)]
    points = np.vstack([ends, *beside, inner.astype(space.dtype)])
    points = points.clip(space.low.ravel(), space.high.ravel()).astype(np.float64)
    holds = ((lows <= points[:, None]) & (points[:, None] <= highs)).all(axis=2)
    assert (holds.sum(axis=1) == 1).all()
    assert np.array_equal(ranges.distances(points) == 0, holds)


@pytest.mark.parametrize("space", BOXES, ids=str)
def test_the_shares_0_and_1_are_the_ends_of_a_range(space):
    ranges = ActionRanges.of(space)
    for share, ends in enumerate(ranges.ends):
        assert np.array_equal(ranges.at(slice(None), share), ends)
    assert all(map(space.contains, Actions.of(space).for_env(space)))


def test_the_bounds_and_the_centre_are_columns_of_their_own():
    actions = Actions.of(spaces.Box(-4, 2, (1,)))
    assert np.ravel(actions.values)[actions.ranges.is_point].tolist() == [-4, 0, 2]
    assert actions.names[:3] == ("-4", "-4 to -3", "-3 to -2")
    assert actions.names[4:7] == ("-1 to 0", "0", "0 to 0.5")
    assert actions.describe([True] * 3 + [False] * 7 + [True]) == "-4 to -2, 2"
    assert len(Actions.of(spaces.Box(-1, 1, (2,)))) == 49


@pytest.mark.parametrize(
    ("space", "reason"),
    [
        (spaces.Box(-1, 1, (3,)), "have 3 components"),
        (spaces.Box(-np.inf, 1, (1,)), "have no bounds"),
        (spaces.Box(0, 9, (1,), np.int64), "are of type int64"),
    ],
)
def test_a_box_that_ranges_cannot_cover_is_refused(space, reason):
    with pytest.raises(ShieldGymError, match=f"{reason}.* Pick a finite set"):
        Actions.of(space)


@pytest.mark.parametrize(
    "fields",
    [
        (((1.0,),), ((0.0,),), "float32"),
        (((0.1,),), ((1.0,),), "float32"),
        (((0.0,),), ((np.inf,),), "float64"),
        (((0.0,),), ((1.0, 2.0),), "float64"),
        (((0.0,),), ((1.0,),), "object"),
        ((), (), "float64"),
    ],
)
def test_damaged_ranges_are_refused(fields):
    with pytest.raises(ShieldGymError, match=r"anges? of actions"):
        ActionRanges(*fields)
