"""What all figures share."""

import numpy as np
import pytest
import xarray as xr

from firnfleet.jobs.reporting.overlays import residuals
from firnfleet.jobs.reporting.reading import slabs, some_members, some_of, thinned
from firnfleet.jobs.reporting.style import (
    band,
    binned,
    draw_key,
    label,
    log_axis,
    new_figure,
    panel_legend,
)


@pytest.mark.parametrize("vertical", [False, True])
def test_a_band_shows_the_median_and_two_intervals_in_order(vertical):
    statistics = {"q5": -2, "q16": -1, "q50": 0, "q84": 1, "q95": 2, "mean": 9}
    values = np.add.outer(list(statistics.values()), [30, 10, 20])
    summary = xr.DataArray(values, {"statistic": list(statistics)}, ("statistic", "age"))
    _, axes = new_figure()
    band(axes, [3, 1, 2], summary, vertical=vertical)
    value_axis = 0 if vertical else 1
    assert axes.lines[0].get_xydata()[:, value_axis].tolist() == [10, 20, 30]
    edges = [fill.get_paths()[0].vertices[:, value_axis] for fill in axes.collections]
    assert [(edge.min(), edge.max()) for edge in edges] == [(8, 32), (9, 31)]


def summary_of(median, sd):
    scores = {"q5": -1.645, "q16": -1, "q50": 0, "q84": 1, "q95": 1.645}
    values = np.add.outer(sd * np.array(list(scores.values())), median)
    return xr.DataArray(values, {"statistic": list(scores)}, ("statistic", "age"))


@pytest.mark.parametrize(("noise", "points"), [(0, 5000), (1, 250)])
def test_only_a_record_that_would_hide_its_band_is_binned(noise, points):
    age = np.arange(5000.0)
    median = np.sin(age / 500) + noise * np.random.default_rng(1).normal(size=age.size)
    figure, axes = new_figure()
    band(axes, age, summary_of(median, 0.3))
    draw_key(figure)
    assert len(axes.lines[-1].get_xdata()) == points
    key = [text.get_text() for text in figure.legends[0].get_texts()]
    assert key[:3] == ["Median", "68 %", "90 %"]
    assert any("bins" in text for text in key) == bool(noise)


def test_bins_average_what_is_defined_and_keep_gaps():
    x, values = binned([0, 1, 4, 9, 10, np.nan], [[1, 3, np.nan, 5, np.nan, 7]], 5)
    assert x.tolist() == [0.5, 4, 9.5]
    np.testing.assert_array_equal(values, [[2, np.nan, 5]])


def test_no_legend_lies_over_a_panel():
    figure, panels = new_figure(2, 2)
    for axes in panels.flat:
        for name in ("At the drill site", "Where the snow fell", "Calibrated δ18O"):
            band(axes, [0, 1], summary_of(np.zeros(2), 1), label=name)
        panel_legend(axes)
    draw_key(figure)
    figure.draw_without_rendering()
    for legend in [*figure.legends, *(axes.get_legend() for axes in panels.flat)]:
        assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in panels.flat)


@pytest.mark.parametrize("ends", [(0.6, 1), (0.2, 1), (0.02, 1), (1e-4, 10)])
def test_a_log_axis_has_a_few_plain_numbers(ends):
    _, axes = new_figure()
    axes.plot(ends)
    log_axis(axes)
    low, high = axes.get_ylim()
    texts = [each.get_text() for each in axes.get_yticklabels()]
    assert 3 <= sum(low <= float(text) <= high for text in texts) <= 9


def test_residuals_are_data_less_fit_in_stated_errors():
    _, axes = new_figure()
    residuals(axes, [1, 2], [10, 20], [13, 19], [1, 0.5])
    assert axes.lines[-1].get_ydata().tolist() == [-3, 2]


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"long_name": "ice thickness", "units": "m"}, "Ice thickness (m)"),
        ({"long_name": "δ18O", "units": "‰"}, "δ18O (‰)"),
        ({"long_name": "d_ln of snow", "units": "1"}, "d_ln of snow"),
        ({"long_name": "slope", "units": "$"}, r"slope (\$)"),
        ({}, "slope"),
    ],
)
def test_a_label_has_a_name_and_units(attributes, expected):
    assert label(xr.DataArray(0, name="slope", attrs=attributes)) == expected


@pytest.mark.parametrize("limit", [0, 1, 4, 7, 20, 59, 1000])
def test_slabs_are_bounded_and_cover_an_array_in_order(limit):
    array = np.arange(60).reshape(3, 4, 5)
    pieces = [array[box].ravel() for box in slabs(array.shape, limit)]
    assert max(map(len, pieces)) <= max(limit, 1)
    np.testing.assert_array_equal(np.concatenate(pieces), array.ravel())


def test_a_figure_reads_a_bounded_sample_of_a_vast_result():
    chosen = some_of(10**12)
    assert len(set(chosen)) == 2000
    assert np.mean(chosen % 2) == pytest.approx(0.5, abs=0.05)
    vast = xr.DataArray(np.broadcast_to(1.0, (2, 10**10)), dims=("chain", "draw"))
    assert thinned(vast, ["draw"], 100)["draw"].values.tolist() == list(range(0, 10**10, 10**8))


def test_the_members_that_a_figure_shows_cover_a_grid():
    grid = xr.Dataset({"level": ("member", np.tile([0.0, 1.0], 4000))})
    shown = some_members(grid)
    assert shown.sizes["member"] <= 5000
    assert shown["level"].mean() == pytest.approx(0.5, abs=0.03)
