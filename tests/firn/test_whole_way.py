"""Three studies in a row, through the runner: the short form of `benchmarks.firn_whole_way`."""

import numpy as np
import pytest

import firnfleet
from firnfleet.jobs.results.opening import open_result
from firnfleet.jobs.studies.firn.study import STUDY
from tests.firn.whole_way import prepare, true_site


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole-way")
    job = prepare(folder, 9000, members=4)
    shorter = ["chains.draws=150", "chains.count=2"]
    firnfleet.run(job, folder / "run", backend="serial", overrides=shorter, report=False)
    return open_result(folder / "run")


def test_raw_isotopes_lead_to_the_climate_at_the_site(result):
    mean = result["summary"].sel(statistic="mean")
    truth = true_site(mean["age"].to_numpy())
    assert (truth["site_temperature"] - mean["temperature"])[-1] > 0.6
    np.testing.assert_allclose(mean["site_temperature"], truth["site_temperature"], atol=0.4)
    np.testing.assert_allclose(mean["site_accumulation"], truth["site_accumulation"], rtol=0.04)
    assert result["fit"]["diffusion_length_misfit"] < 1.5
    assert result["posterior"]["lapse_rate"].std() == pytest.approx(0.2, rel=0.2)


def test_figures_are_drawn_from_the_result(result):
    figures = list(STUDY.figures(result))
    names = [
        "posterior",
        "residuals",
        "site",
        "calibration",
        "calibration-parts",
        "layers",
        "nitrogen",
    ]
    assert [each.name for each in figures] == names
    assert all(axes.has_data() for each in figures for axes in each.figure.axes)
