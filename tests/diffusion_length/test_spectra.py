"""The spectral fit and its corrections, against series and spectra whose length is known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from firnfleet.jobs.statistics.periodogram import Spectrum, periodogram
from firnfleet.jobs.statistics.spectral_fit import Unresolved, fit_spectrum, subtract_variance
from firnfleet.jobs.statistics.spectral_model import SpectralModel
from firnfleet.physics.firn.diffusion import ice_diffusivity
from firnfleet.physics.firn.smoothing import sampling_variance, solid_ice_variance
from tests.diffusion_length.series import CASES, CYCLES, trials

ALL_TERMS = {
    "log_power": np.log(2),
    "log_length": np.log(0.05),
    "log_noise": np.log(1e-4),
    "autocorrelation": 0.3,
    "log_corner": np.log(0.5),
    "log_second_share": np.log(1e-3),
    "log_second_length": np.log(0.01),
}
PEAK = {
    "log_peak_height": np.log(8),
    "log_peak_frequency": np.log(3),
    "log_peak_width": np.log(0.1),
    "log_harmonics": np.log(0.4),
}


@pytest.mark.parametrize("name", CASES)
def test_known_lengths_are_recovered_within_their_errors(name):
    errors, sds = trials(CASES[name], 12)
    assert abs(errors.mean()) < 0.02
    assert np.sqrt(np.mean((errors / sds) ** 2)) < 1.5
    assert np.median(sds) < 0.05


def test_white_noise_has_a_one_sided_power_of_twice_its_variance_times_the_spacing():
    depth = 0.02 * np.arange(20_000)
    noise = np.random.default_rng(0).normal(-35, 0.5, depth.size)
    assert periodogram(depth, noise, 0.1).power.mean() == pytest.approx(2 * 0.25 * 0.02, rel=0.03)


def test_a_trend_leaves_the_periodogram_as_it_is():
    depth, noise = 0.02 * np.arange(500), np.random.default_rng(0).standard_normal(500)
    level, sloping = (periodogram(depth, noise + slope * depth, 0.1).power for slope in (0, 3))
    np.testing.assert_allclose(sloping, level, atol=1e-9)


def test_the_model_is_eq_1_with_red_snowfall():
    frequency = np.linspace(0, 100, 10_001)
    k = 2 * np.pi * frequency[100:]
    power = 2 * (1 + (0.5 / frequency[100:]) ** 2) * np.exp(-((0.05 * k) ** 2))
    power += 2e-3 * np.exp(-((0.01 * k) ** 2)) + 1e-4 / np.abs(1 - 0.3 * np.exp(-0.005j * k)) ** 2
    model = SpectralModel(Spectrum(frequency, np.ones_like(frequency), 0.005))
    np.testing.assert_allclose(model.expected(ALL_TERMS).power[100:], power, rtol=1e-4)


@pytest.mark.parametrize("name", ALL_TERMS | PEAK)
def test_the_models_derivatives_match_finite_differences(name):
    terms = ALL_TERMS | PEAK
    depth = 0.01 * np.arange(500)
    model = SpectralModel(periodogram(depth, np.sin(depth), 0.1))
    above, below = (model.expected(terms | {name: terms[name] + h}) for h in (1e-4, -1e-4))
    power, _, derivatives = model.expected(terms)
    difference = (above.power - below.power) / 2e-4
    np.testing.assert_allclose(
        derivatives[list(terms).index(name)] / power, difference / power, atol=1e-4
    )


@pytest.mark.parametrize("name", CYCLES)
def test_an_annual_peak_does_not_pull_the_fit(name):
    assert trials(CYCLES[name], 12, annual_peak=False)[0].mean() > 0.035
    errors, sds = trials(CYCLES[name], 12)
    assert abs(errors.mean()) < 0.02
    assert np.sqrt(np.mean((errors / sds) ** 2)) < 1.5


def bumped(height):
    """Return a spectrum of 0.05 m with a Gaussian bump at 4 cycles a metre."""
    frequency = np.fft.rfftfreq(2000, 0.01)
    snowfall = 1 + height * np.exp(-0.5 * ((frequency - 4) / 0.3) ** 2)
    power = snowfall * np.exp(-((0.1 * np.pi * frequency) ** 2)) + 1e-4
    return Spectrum(frequency, power, 0.01, np.full(2000, 2000**-0.5))


def test_a_weak_peak_is_fitted_only_where_it_is_expected():
    assert np.isnan(fit_spectrum(bumped(1.2)).peak_frequency)
    assert np.isnan(fit_spectrum(bumped(1.2), expected_peak=6).peak_frequency)
    assert fit_spectrum(bumped(1.2), expected_peak=4.2).peak_frequency == pytest.approx(4, rel=0.02)
    assert np.isnan(fit_spectrum(bumped(0), expected_peak=4).peak_frequency)


def test_a_band_is_left_out():
    assert fit_spectrum(bumped(8), annual_peak=False).length > 0.051
    fit = fit_spectrum(bumped(8), annual_peak=False, excluded=[(2.8, 4), (4, 5.2)])
    assert fit.length == pytest.approx(0.05, rel=0.01)


def test_a_line_in_the_spectrum_is_left_out():
    frequency = np.linspace(0, 50, 501)
    power = np.exp(-((0.1 * np.pi * frequency) ** 2)) + 1e-4
    power[60] *= 200
    assert fit_spectrum(Spectrum(frequency, power, 0.01)).length == pytest.approx(0.05, rel=1e-3)


def test_a_hann_taper_raises_the_variance_by_35_over_18():
    frequency = np.fft.rfftfreq(4000, 0.01)
    power = np.exp(-((0.1 * np.pi * frequency) ** 2)) + 1e-2
    plain, tapered = (
        fit_spectrum(Spectrum(frequency, power, 0.01, taper / np.linalg.norm(taper))).length_sd
        for taper in (np.ones(4000), np.hanning(4000))
    )
    assert (tapered / plain) ** 2 == pytest.approx(35 / 18, rel=0.05)


def test_an_exact_spectrum_of_eq_1_gives_its_length():
    frequency = np.linspace(0, 100, 501)
    k = 2 * np.pi * frequency
    power = 2 * np.exp(-((0.05 * k) ** 2)) + 5e-4 * np.exp(-((0.007 * k) ** 2))
    power += 0.07**2 * 0.005 / np.abs(1 - 0.2 * np.exp(-1j * k * 0.005)) ** 2
    fit = fit_spectrum(Spectrum(frequency, power, 0.005))
    assert fit.length == pytest.approx(0.05, rel=1e-4)
    np.testing.assert_allclose(fit.power, power, rtol=0.01)


def test_a_given_spectrum_takes_its_errors_from_its_scatter():
    frequency, rng = np.linspace(0, 50, 501), np.random.default_rng(0)
    power = np.exp(-((0.1 * np.pi * frequency) ** 2)) + 1e-4
    scatter = [np.convolve(rng.exponential(size=505), np.ones(5) / 5, "valid") for _ in range(40)]
    lengths, sds = np.array(
        [fit_spectrum(Spectrum(frequency, power * s, 0.01))[:2] for s in scatter]
    ).T
    assert np.median(sds) == pytest.approx(lengths.std(), rel=0.3)


def test_cut_samples_add_the_stated_variance():
    rng = np.random.default_rng(0)
    fine = gaussian_filter1d(rng.standard_normal(400_000), 0.035 / 0.005, truncate=7)
    samples = fine.reshape(-1, 10).mean(axis=1) + rng.normal(0, 0.003, 40_000)
    fit = fit_spectrum(periodogram(0.05 * np.arange(samples.size), samples, 1.0))
    assert fit.length > 1.07 * 0.035
    assert subtract_variance(*fit[:2], sampling_variance(0.05))[0] == pytest.approx(0.035, rel=0.01)


def test_interpolation_is_undone():
    rng = np.random.default_rng(0)
    fine = gaussian_filter1d(rng.standard_normal(400_000), 0.05 / 0.002, truncate=7)
    picks = np.cumsum(rng.integers(13, 18, 26_000))
    spectrum = periodogram(0.002 * picks, fine[picks] + rng.normal(0, 0.003, picks.size), 1.0)
    assert spectrum.smoothing == pytest.approx(0.03**2 / 6, rel=0.05)
    assert fit_spectrum(spectrum).length == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_resolves_no_length(seed):
    noise = np.random.default_rng(seed).standard_normal(1000)
    with pytest.raises(Unresolved, match="noise"):
        fit_spectrum(periodogram(0.01 * np.arange(1000), noise, 0.05))


def test_a_length_beyond_the_bound_is_refused_until_that_is_raised():
    rng = np.random.default_rng(0)
    series = gaussian_filter1d(rng.standard_normal(4000), 0.4 / 0.05, truncate=7)
    spectrum = periodogram(0.05 * np.arange(4000), rng.normal(series, 0.01), 1.0)
    with pytest.raises(Unresolved, match="longest length allowed"):
        fit_spectrum(spectrum)
    assert fit_spectrum(spectrum, max_length=1).length == pytest.approx(0.4, rel=0.04)


def test_corrections_are_in_quadrature():
    assert subtract_variance(0.05, 0.002, 0.03**2) == pytest.approx((0.04, 0.0025))
    with pytest.raises(Unresolved, match="no more than"):
        subtract_variance(0.02, 0.002, 0.03**2)


def test_solid_ice_under_a_constant_strain_rate():
    age, strain_rate = np.linspace(0, 50_000, 2001), 3e-5
    exact = ice_diffusivity(-30.0) / strain_rate * -np.expm1(-2 * strain_rate * age)
    found = solid_ice_variance(age, np.full(age.size, -30.0), np.exp(-strain_rate * age))
    np.testing.assert_allclose(found, exact, rtol=1e-5)
