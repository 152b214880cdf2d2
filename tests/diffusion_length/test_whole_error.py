"""The errors beyond the fit's own: the spectrum's shape, the instrument and wrong samples."""

import itertools

import numpy as np
import pytest
from scipy import stats

import firnfleet
from benchmarks.diffusion_length import core_lengths
from benchmarks.diffusion_length_coverage import Core, power_law, remembering, write_core
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_model import Shape, SpectralModel
from firnfleet.jobs.statistics.spectral_shapes import PRIOR, RENEWALS, draw_shapes
from firnfleet.jobs.statistics.spikes import near_spikes
from firnfleet.jobs.studies.diffusion_length.estimates import Estimate
from tests.diffusion_length.test_study import AGE, D18O, DD, DEPTH, first_window, load


def test_a_shape_is_red_snowfall_smoothed_by_a_gamma_distribution_of_lengths():
    frequency = np.linspace(0, 50, 5001)
    model = SpectralModel(Spectrum(frequency, frequency, 0.01), Shape(0.03, 0.5, 0.1))
    terms = {"log_power": 0, "log_length": np.log(0.05), "log_noise": -40, "autocorrelation": 0}
    power, _, derivatives = model.expected(terms)
    k, layers = 2 * np.pi * 4, stats.gamma(10, scale=0.05**2 / 10)
    exact = layers.expect(lambda v: np.exp(-(k**2) * v), ub=0.02) / (1 + (0.03 * k) ** 2) / 4**0.5
    assert power[400] == pytest.approx(exact, rel=1e-4)
    longer = model.expected(terms | {"log_length": np.log(0.05) + 1e-6}).power
    assert derivatives[1, 400] == pytest.approx(1e6 * (longer - power)[400], rel=1e-4)


def test_shapes_are_drawn_as_an_enumeration_of_all_paths_gives():
    prior, renewal = np.array(list(PRIOR.values())), RENEWALS / 3
    logs = np.random.default_rng(0).normal(0, 1.5, (3, prior.size))
    paths = np.array(list(itertools.product(range(prior.size), repeat=3)))
    moves = (1 - renewal) * (paths[:, 1:] == paths[:, :-1]) + renewal * prior[paths[:, 1:]]
    weights = prior[paths[:, 0]] * moves.prod(axis=1) * np.exp(logs[range(3), paths].sum(axis=1))
    drawn = draw_shapes(logs)
    assert prior.sum() == pytest.approx(1)
    for event in (lambda s: s < 3, lambda s: s[:, 0] == s[:, 2]):
        exact = np.average(event(paths), 0, weights)
        np.testing.assert_allclose(event(drawn).mean(axis=0), exact, atol=0.04)


@pytest.mark.parametrize(
    ("core", "widest"),
    [
        (Core(spacing=0.02, keys="sample_length = 0"), 0.045),
        (Core(remembering(0.04), spacing=0.02), 0.08),
        (Core(power_law(1), spacing=0.02), 0.08),
        (Core(length=0.03, window=6, instrument=0.01), 0.08),
        (Core(length=0.1, spacing=0.02, faults=3), 0.09),
    ],
    ids=["white", "memory", "power law", "instrument", "wrong samples"],
)
def test_the_intervals_hold_under_other_physics(tmp_path, core, widest):
    length = core_lengths(write_core(tmp_path, core, seed=1))[1]["diffusion_length"]
    assert np.sum(np.abs(length.value - core.length) < 1.645 * length.sd) >= 5
    assert np.median(length.sd) < widest * core.length


@pytest.mark.parametrize(("case", "truth"), [("red-snow", 0.06), ("instrument", 0.03)])
def test_the_shared_synthetic_cores_hold_their_lengths(shared, case, truth):
    length = core_lengths(shared / f"cases/defaults/{case}.toml")[1]["diffusion_length"]
    assert (np.abs(length.value - truth) < 1.645 * length.sd).all()


def test_wrong_samples_leave_b22_near_its_neighbouring_windows(shared):
    above, length, below = core_lengths(shared / "cases/defaults/b22.toml")[1]["sigma18"].value
    assert length == pytest.approx((above + below) / 2, rel=0.1)


def test_an_unknown_instrument_adds_its_variance_to_the_error(tmp_path):
    unknown, known = (
        first_window(load(tmp_path, f"window = 10\n{keys}"))
        for keys in ("", "instrument_length = 0")
    )
    assert unknown["sigma18"] == known["sigma18"]
    added = unknown["sigma18_sd"] ** 2 - known["sigma18_sd"] ** 2
    assert np.sqrt(added) == pytest.approx(0.01**2 / (2 * known["sigma18"]))


def test_a_wrong_stretch_is_named_and_blanked_in_every_isotope(tmp_path):
    study = load(tmp_path, "window = 20", d18O=D18O - 7 * (np.abs(DEPTH - 511) < 0.05), dD=DD)
    assert any("spike or a step: 1, at 511 m" in note for note in study.notes)
    for spectrum in study.core.windows[0].spectra.values():
        assert spectrum().taper[540:560].max() == 0


@pytest.mark.parametrize(
    ("kept", "values"),
    [
        (np.random.default_rng(0).random(DEPTH.size) > 0.3, D18O),
        (np.abs(DEPTH - 520) > 3, D18O + 10 * (DEPTH > 520)),
        (DEPTH > 0, np.interp(DEPTH, DEPTH[::4], D18O[::4])),
        (DEPTH > 0, np.round(D18O)),
        (DEPTH < 500.01, D18O),
    ],
    ids=["lost samples", "a step in a gap", "interpolated", "rounded", "one sample"],
)
def test_sound_records_have_no_spikes(kept, values):
    assert not near_spikes(DEPTH[kept], values[kept]).any()


def test_a_change_averages_only_the_errors_that_are_not_shared():
    shared = np.array([[3.0, 3, 1, 1, np.nan], [2, 2, 2, 2, np.nan]])
    estimate = Estimate(np.array([9, 9, 9, 9, np.nan]), np.array([1, 1, 1, 1, np.nan]), shared)
    periods = {"earlier": np.arange(5) >= 2, "later": np.arange(5) < 2}
    assert estimate.change_sd(0, **periods) ** 2 == pytest.approx(1 / 2 + 1 / 2 + (3 - 1) ** 2)
    # Half-overlapping neighbours give each mean a variance of 3/4, and the two a covariance of 1/8.
    assert estimate.change_sd(0.5, **periods) ** 2 == pytest.approx(3 / 2 - 1 / 4 + 4)


def test_a_single_run_and_a_sweep_with_a_change_state_the_same_whole_error(tmp_path):
    def summary(name, settings, tables=""):
        load(tmp_path, f"window = 10\n{settings}", tables, age=AGE, dD=DD)
        firnfleet.run(tmp_path / "job.toml", tmp_path / name, backend="serial", report=False)
        return firnfleet.open_result(tmp_path / name)

    single = summary("single", "instrument_length = 0.02")["summary"]
    swept = summary(
        "swept",
        "instrument_length = { uniform = [0.01, 0.028] }",
        '[sweep]\ndesign = "latin"\nmembers = 8\n'
        "[change.deep]\nearlier = [10400, 10800]\nlater = [10000, 10400]",
    )
    for name in ("diffusion_length", "sigmaD", "sigma18_uncorrected"):
        own, whole = (each[name].sel(statistic="sd") for each in (single, swept["summary"]))
        spread = swept["members"][name].std("member", ddof=1)
        np.testing.assert_allclose(whole, np.hypot(own, spread), rtol=0.01)
        for each in (single, swept["summary"]):
            mean, sd, high = each[name].sel(statistic=["mean", "sd", "q95"]).values
            np.testing.assert_allclose(each[f"{name}_sd"].sel(statistic="mean"), sd)
            np.testing.assert_allclose(high, mean + 1.6449 * sd, rtol=1e-4)
    median = single["median_diffusion_length"].sel(statistic="sd")
    assert 0.7 < median / single["diffusion_length"].sel(statistic="sd").mean() < 1
    # Each of four fits is good to about 2.5 %, and the shared errors nearly cancel.
    change = swept["summary"]["diffusion_length_change_deep"].sel(statistic="sd")
    assert 0.02 * 0.06 < change < 0.045 * 0.06
    assert swept["summary"]["diffusion_length_sd_change_deep"].sel(statistic="mean") == change
    assert swept["core"]["isotopes_disagree"].values.tolist() == [0, 0, 0, 0]
