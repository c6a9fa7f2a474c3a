import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

import shieldgym
from shieldgym import GridShield, ShieldGymError, Trace, Transform, Variable
from shieldgym.adapters.env_names import make_env
from shieldgym.models import palette
from shieldgym.models.palette import BLUE, DARK, GREY, LIGHT, ORANGE, VERMILION, WHITE
from shieldgym.plots.shield_map import new_figure
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid_text import parse_grid
from shieldgym.spec.variables import declare
from tests.plots.pixels import area, colours_on, legend_of

SETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
COLOURS = (DARK, BLUE, ORANGE, LIGHT)


def made(names, grid, labels, sets=SETS, transform=None, actions=None):
    variables = declare(names)
    mappings = transform and transform.bind(variables)
    parsed = parse_grid(grid, variables + (mappings.outputs if mappings else ()))
    named = Actions.named(actions or [f"a{i}" for i in range(sets.shape[1])])
    return GridShield(
        GridSpec(variables, named, parsed, "unsafe", mappings), sets, np.array(labels)
    )


def drawn(shield, **options):
    return shieldgym.plot(shield, ax=new_figure().add_subplot(), **options)


def run_through(shield, states, unsafe=False):
    steps = np.zeros(len(states) - 1, int)
    about = shield.spec.variables, shield.action_names, np.arange(len(states))
    return Trace(*about, np.array(states, float), steps, steps > 0, steps * 0.0, unsafe)


@pytest.fixture(scope="module")
def cube():
    labels = np.random.default_rng(0).integers(4, size=(5, 7, 4))
    return made("x, n, y", "x[0,1]:5, n[10,16], y[-2,2]:4", labels)


@pytest.mark.parametrize("as_tree", [False, True], ids=["grid", "tree"])
@pytest.mark.parametrize("axes", list(itertools.permutations("xny", 2)), ids="".join)
def test_each_cell_of_any_slice_has_the_colour_of_its_actions(cube, axes, as_tree):
    centres = {"x": np.arange(0.1, 1, 0.2), "n": np.arange(10, 17), "y": np.arange(-1.5, 2)}
    (other,) = set(centres) - set(axes)
    shield = shieldgym.compact(cube, method="caap") if as_tree else cube
    ax = drawn(shield, axes=axes, at={other: centres[other][1]})
    colour = colours_on(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == axes
    for (i, x), (j, y) in itertools.product(*(enumerate(centres[name]) for name in axes)):
        index = {axes[0]: i, axes[1]: j, other: 1}
        assert colour(x, y) == COLOURS[cube.labels[index["x"], index["n"], index["y"]]]


def test_the_legend_pairs_each_set_with_its_colour(preset):
    ax = drawn(preset("water_tank"))
    assert legend_of(ax) == ["nothing", "off", "on", "off, on"]
    assert [patch.get_facecolor()[:3] for patch in ax.get_legend().get_patches()] == [
        to_rgb(colour) for colour in COLOURS
    ]


def test_the_default_is_the_real_axes_cut_in_the_middle(cube):
    ax = drawn(cube)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "y", "n=13")
    ax = drawn(cube, at="x=0.3")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("n", "y", "x=0.3")
    assert drawn(cube, at={"x": 0.1, "n": 11, "y": 0}).get_title() == "n=11"


def test_a_default_cut_of_one_colour_gives_way_to_another():
    labels = np.zeros((4, 4, 5), int)
    labels[:2, :, 4] = 3
    shield = made("x, y, n", "x[0,1]:4, y[0,1]:4, n[0,4]", labels)
    assert drawn(shield).get_title() == "n=4"
    assert legend_of(drawn(shield, at="n=2")) == ["nothing"]


def test_the_balls_map_is_in_the_air_unless_told(preset):
    ax = drawn(preset("bouncing_ball"))
    colour = colours_on(ax)
    assert ax.get_title() == "location=InAir"
    assert [colour(0, 3), colour(-3, 6.6), colour(0, 9)] == [DARK, ORANGE, LIGHT]
    assert legend_of(drawn(preset("bouncing_ball"), at="location=Stop")) == ["nothing"]


def test_limits_zoom_and_show_the_outside(cube):
    ax = drawn(cube, limits="x[0.5, 2], y[\u22121,1]")
    assert (ax.get_xlim(), ax.get_ylim()) == ((0.5, 2), (-1, 1))
    assert colours_on(ax)(1.5, 0) == GREY
    assert legend_of(ax)[-1] == "nothing (outside the grid)"


@pytest.mark.parametrize("from_file", [False, True])
def test_a_transformed_shield_is_drawn_in_either_coordinates(preset, tmp_path, from_file):
    shield = source = preset("bouncing_ball", "energy")
    if from_file:
        shield.save(source := tmp_path / "energy.json")
    own, state = drawn(source), drawn(source, axes="v, p")
    assert (own.get_xlabel(), own.get_ylabel()) == ("e = 9.81 * p + v**2 / 2", "v")
    assert state.get_ylim() == (0, 11)
    on_grid, in_state = colours_on(own), colours_on(state)
    seen = set()
    for e, v in itertools.product(np.arange(2, 100, 4), np.arange(-4.5, 5)):
        if (p := (e - v**2 / 2) / 9.81) > 0.2:
            seen.add(expected := COLOURS[shield.mask((v, p, 0)) @ (1, 2)])
            assert on_grid(e, v) == in_state(v, p) == expected
    assert seen == {DARK, ORANGE, LIGHT}
    assert in_state(10, 10) == WHITE


def test_a_variable_with_no_declared_range_spans_what_the_grid_maps_back_to():
    doubled = Transform("u = 2*x", inverse="x = u/2")
    shield = made("x, y", "u[10,20]:2, y[0,1]:1", [[1], [2]], transform=doubled)
    ax = drawn(shield, axes="x, y")
    assert ax.get_xlim() == pytest.approx((5, 10), abs=0.01)
    assert [colours_on(ax)(x, 0.5) for x in (7, 8)] == [BLUE, ORANGE]


def test_a_foreign_tree_without_bounds_is_drawn_around_its_thresholds(tmp_path):
    def split(name, bound, low, high):
        return {"var": name, "bound": bound, "low": low, "high": high}

    left, right = {"action": "left"}, {"action": "right"}
    root = split("x", 100, left, split("x", 200, split("y", -3, left, right), right))
    document = {"variables": ["x", "unused", "y"], "actions": ["left", "right"], "root": root}
    (tmp_path / "tree.json").write_text(json.dumps(document))
    ax = drawn(shieldgym.load(tmp_path / "tree.json", action_sets="single"), regions=True)
    colour = colours_on(ax)
    assert (*ax.get_xlim(), *ax.get_ylim()) == pytest.approx((90, 210, -4, -2))
    points = (95, -2.5), (150, -3.5), (150, -2.5), (205, -3.5)
    assert [colour(*point) for point in points] == [BLUE, BLUE, ORANGE, ORANGE]


def test_the_outlines_are_the_inner_edges_of_the_trees_regions(preset):
    tree = shieldgym.compact(preset("water_tank"))

    def unit_edges(start, end):
        count = round(np.abs(np.subtract(end, start)).sum())
        return set(map(tuple, np.linspace(start, end, 2 * count + 1)[1::2].round(3).tolist()))

    expected = set()
    for (left, bottom), (right, top), _ in tree.regions():
        expected |= unit_edges((left, bottom), (left, top)) if left else set()
        expected |= unit_edges((left, bottom), (right, bottom)) if bottom else set()
    (outlines,) = drawn(tree, regions=True).collections
    assert set().union(*(unit_edges(*(s + 0.5)) for s in outlines.get_segments())) == expected
    assert not drawn(tree).collections


def test_with_one_axis_the_actions_run_up():
    sets = np.random.default_rng(0).random((6, 5)) < 0.5
    ax = drawn(made("s", "s[0,5]", np.arange(6), sets), limits="s[0,6]")
    colour = colours_on(ax)
    assert (colour(6, 2), legend_of(ax)) == (GREY, ["no", "yes", "nothing (outside the grid)"])
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"a{i}" for i in range(5)]
    assert [[colour(s, a) == LIGHT for a in range(5)] for s in range(6)] == sets.tolist()


def test_hundreds_of_actions_are_shaded_by_how_many_are_allowed():
    sets = np.arange(300) < np.arange(0, 301, 10)[:, None]
    ax = drawn(made("x, y", "x[0,30], y[0,1]:1", np.arange(31)[:, None], sets), axes="x, y")
    colour = colours_on(ax)
    assert (colour(0, 0.5), colour(30, 0.5)) == (DARK, LIGHT)
    greens = [to_rgb(colour(x, 0.5))[1] for x in range(1, 30)]
    assert greens == sorted(set(greens))
    assert legend_of(ax) == ["nothing", "all 300"]
    assert ax.child_axes[0].get_ylim() == (9.5, 290.5)


def test_a_set_keeps_its_colour_across_slices():
    sets = np.eye(5, dtype=bool)
    shield = made("x, y, n", "x[0,1]:2, y[0,1]:1, n[0,1]", [[[0, 4]], [[4, 3]]], sets)
    first, second = (colours_on(drawn(shield, at={"n": n})) for n in (0, 1))
    assert first(0.75, 0.5) == second(0.25, 0.5)
    assert len({first(0.25, 0.5), first(0.75, 0.5), second(0.75, 0.5)}) == 3


# Machado, Oliveira and Fernandes' matrices for full protanopia and deuteranopia, in linear RGB.
@pytest.mark.parametrize(
    "sight",
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ],
)
def test_the_colours_differ_for_colour_blind_readers(sight):
    linear = np.array([to_rgb(colour) for colour in (*palette.DISTINCT, DARK, LIGHT)]) ** 2.2
    seen = np.clip(linear @ np.transpose(sight), 0, 1) ** (1 / 2.2)
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 0.15


def test_runs_are_drawn_where_the_transform_puts_them(preset):
    shield = preset("bouncing_ball", "energy")
    (run,) = shieldgym.simulate(make_env("bouncing_ball"), "first", max_steps=400)
    ax = drawn(shield, runs=[run])
    energy = 9.81 * run["p"] + run["v"] ** 2 / 2
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.column_stack([energy, run["v"]]))
    assert colours_on(ax)(0.3, 0) == VERMILION
    assert legend_of(ax)[-3:] == ["a run", "its start", "an unsafe end"]


def test_a_run_around_a_periodic_axis_is_wrapped_and_not_drawn_across():
    shield = made("a, w", "a[0,10]:2 periodic, w[0,1]:2", np.full((2, 2), 3))
    ax = drawn(shield, runs=[run_through(shield, [(8, 0.5), (9, 0.5), (11, 0.5), (12, 0.5)])])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), (8, 9, np.nan, 1, 2))
    colour = colours_on(ax)
    assert colour(5, 0.5) == LIGHT != colour(1.5, 0.5)


def test_names_from_a_file_are_shown_as_they_are(tmp_path):
    shield = made("x, y", "x[0,1]:2, y[0,1]:2", [[0, 1], [2, 3]], actions=["$\\frac$", "_up"])
    ax = shieldgym.plot(shield, tmp_path / "map.png")
    assert "_up" in legend_of(ax)
    assert min(area(tmp_path / "map.png", colour) for colour in COLOURS) > 50_000


@pytest.mark.parametrize("suffix", [".png", ".svg", ".PDF"])
def test_the_same_map_gives_the_same_bytes(cube, tmp_path, suffix):
    first, second = (tmp_path / f"{name}{suffix}" for name in "ab")
    shieldgym.plot(cube, first)
    shieldgym.plot(cube, second)
    assert first.read_bytes() == second.read_bytes()


def test_pyplot_gets_the_figure_only_when_there_is_nowhere_else_to_draw(cube, tmp_path):
    before = pyplot.get_fignums()
    shieldgym.plot(cube, tmp_path / "map.png")
    assert pyplot.get_fignums() == before
    figure = shieldgym.plot(cube).figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "v, pp"}, "Did you mean 'p'"),
        ({"axes": "v, v"}, "two different"),
        ({"axes": "v, p, location"}, "two different"),
        ({"axes": "e, p"}, "only of the state"),
        ({"at": "location=0.5"}, "discrete"),
        ({"at": {"q": 1}}, "Unknown variable"),
        ({"at": {"v": np.nan}}, "finite"),
        ({"limits": "v[3,1]"}, "low one first"),
        ({"limits": "v=3"}, r"v\[-5,5\]"),
        ({"regions": True}, "Compact the grid"),
        ({"out": "map.bmp"}, ".png"),
    ],
)
def test_wrong_options_name_their_cause(preset, options, message):
    with pytest.raises(ShieldGymError, match=message):
        drawn(preset("bouncing_ball", "energy"), **options)


def test_runs_of_another_model_are_refused(cube):
    run = replace(run_through(cube, [(0, 0), (1, 1)]), variables=(Variable("a"), Variable("b")))
    with pytest.raises(ShieldGymError, match="made for"):
        drawn(cube, runs=[run])
