import numpy as np
import pytest

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.models.palette import VERMILION
from shieldgym.plots.timeline import plot_traces
from tests.plots.pixels import area, colours_on


@pytest.fixture(scope="module")
def runs(preset):
    env = make_env("bouncing_ball")
    shielded = shieldgym.simulate(env, shield=preset("bouncing_ball", "energy"), max_steps=50)
    return {"never hitting": shieldgym.simulate(env, "first"), "shielded": shielded}


def test_each_row_shows_its_quantity_over_time(runs):
    (run,) = runs["shielded"]
    panels = plot_traces([run]).axes
    assert [panel.get_ylabel() for panel in panels] == ["v", "p", "action", "cost so far"]
    assert panels[-1].get_xlabel() == "time"
    rows = run["v"], run["p"], run.actions, [0, *np.cumsum(run.actions)]
    for panel, values in zip(panels, rows, strict=True):
        np.testing.assert_array_equal(panel.lines[0].get_ydata(), values)
        np.testing.assert_allclose(panel.lines[0].get_xdata(), 0.1 * np.arange(len(values)))


def test_a_column_a_title_and_a_mark_where_a_run_is_unsafe(runs, tmp_path):
    lost, kept = plot_traces(runs, tmp_path / "both.png", "p").axes
    assert (lost.get_title(), kept.get_title()) == tuple(runs)
    assert colours_on(lost)(runs["never hitting"][0].times[-1], 0) == VERMILION
    plot_traces(runs["shielded"], tmp_path / "safe.png")
    assert area(tmp_path / "safe.png", VERMILION) == 0 < area(tmp_path / "both.png", VERMILION)


def test_a_model_without_time_is_plotted_by_step():
    assert plot_traces(shieldgym.simulate(make_env("water_tank"))).axes[-1].get_xlabel() == "step"


def test_an_unknown_row_or_no_runs_is_refused(runs):
    with pytest.raises(shieldgym.ShieldGymError, match="Did you mean 'cost'"):
        plot_traces(runs, show="p, costs")
    with pytest.raises(shieldgym.ShieldGymError, match="no runs"):
        plot_traces([])
