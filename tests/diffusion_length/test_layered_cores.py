"""Cores with an annual cycle, and cores whose isotopes disagree."""

import numpy as np
import pytest

from benchmarks.diffusion_length import wais_lengths
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.diffusion_length.agreement import compare_isotopes, disagreement
from firnfleet.jobs.studies.diffusion_length.estimates import Estimate
from firnfleet.jobs.studies.diffusion_length.settings import Settings
from firnfleet.jobs.studies.diffusion_length.synthetic import annual_cycle
from tests.diffusion_length.test_study import D18O, DEPTH, first_window, load

CYCLE = annual_cycle(DEPTH, np.array(0.06), np.random.default_rng(3), thickness=0.4, scatter=0.1)
LAYERED = D18O + 4 * CYCLE


def test_the_peak_is_found_and_the_length_stays(tmp_path):
    plain, layered = (first_window(load(tmp_path, "window = 40", d18O=d)) for d in (D18O, LAYERED))
    assert (plain["peak_frequency"], layered["peak_frequency"]) == pytest.approx((0, 2.5), abs=0.1)
    assert layered["sigma18"] == pytest.approx(plain["sigma18"], rel=0.02)


def test_regression_of_the_fit_without_a_peak(tmp_path):
    settings = "window = 40\nannual_peak = false\nfit_shape = false"
    outputs = first_window(load(tmp_path, settings, d18O=LAYERED))
    assert outputs["sigma18"] == pytest.approx(0.0623371, rel=1e-4)
    assert "peak_frequency" not in outputs


@pytest.mark.parametrize("bands", ["[1.5, 3.5]", "[[1.5, 2.5], [2.5, 3.5]]"])
def test_excluded_frequencies_do_not_pull_the_fit(tmp_path, bands):
    settings = f"window = 40\nannual_peak = false\nexclude_frequencies = {bands}"
    plain, layered = (first_window(load(tmp_path, settings, d18O=d)) for d in (D18O, LAYERED))
    assert layered["sigma18"] == pytest.approx(plain["sigma18"], rel=0.02)


def test_a_band_that_falls_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"lowest, highest"):
        load(tmp_path, "window = 40\nexclude_frequencies = [5, 4]")


def test_ages_say_where_to_expect_the_peak(tmp_path):
    study = load(tmp_path, "window_years = 50", age=(DEPTH - 500) / 0.4)
    assert [window.layers_a_metre for window in study.core.windows] == pytest.approx([2.5, 2.5])


@pytest.mark.parametrize(("sound", "fits"), [(0, False), (6, True)])
def test_windows_whose_isotopes_disagree_are_flagged(sound, fits):
    # Far apart; as far but within their errors; sure but close; and one isotope alone.
    deuterium = np.array([0.07, 0.07, 0.062, np.nan] + [0.06] * sound) / 1.1091
    sd = np.array([1e-3, 5e-3, 1e-4, 1e-3] + [1e-3] * sound)
    series = {"sigma18": 0.06 + 0 * sd, "sigmaD": deuterium}
    estimates = {name: Estimate(each, sd, 0.3 * each[None]) for name, each in series.items()}
    found = disagreement(estimates, Settings(temperature=-51))
    derived = compare_isotopes(series, found, 100 + np.arange(sd.size))
    flags = derived.groups["core"]["isotopes_disagree"].values
    np.testing.assert_array_equal(flags, [1, 0, 0, np.nan] + [0] * sound)
    (message,) = derived.warnings if fits else derived.misfits
    assert f"1 of {3 + sound} windows, at 100 m" in message
    assert (derived.misfits == ()) == fits


def test_the_isotopes_of_wais_divide_differ_as_their_diffusivities_do(shared):
    differences = wais_lengths(shared)[2]
    assert np.median(differences) == pytest.approx(6, abs=1)
    assert np.sum((differences > 4) & (differences < 8)) >= 8
