"""Diffusion length from a spectrum: the model of `spectral_model`, by Whittle's likelihood."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from firnfleet.jobs.statistics.annual_peak import (
    PeakSearch,
    broad_peak,
    clear_of,
    is_near,
    is_sharp,
)
from firnfleet.jobs.statistics.periodogram import Spectrum
from firnfleet.jobs.statistics.spectral_model import SpectralModel, Unknowns
from firnfleet.jobs.statistics.whittle import (
    MAX_REDNESS,
    Mask,
    Optimum,
    first_guess,
    maximise,
    with_second_term,
)
from firnfleet.physics.arrays import Array

MAX_LENGTH = 0.25
"""The usual bound on σ, in m. Only warm, deep ice has more; a change of climate may seem to."""
SECOND_TERM_GAIN = 2.0
"""The gain in log likelihood needed to keep the second term (Akaike's criterion)."""
REDNESS_GAIN = 4.0
"""The same for red snowfall, which white snowfall reaches in about one window of 400."""
PEAK_GAIN = 7.0
"""The same for an annual peak that may lie anywhere."""
EXPECTED_PEAK_GAIN = 2.0
"""The same for a peak at the frequency that the ages or another isotope predict."""
SNOWFALL_SHARES = 0.7, 0.02
"""Snowfall's least share of the power in the first search for a peak, and in the second."""
MIN_SIGNAL_TO_NOISE = 3.0
"""A length is resolved only if at least three frequencies reach this ratio."""
LINE_THRESHOLD = 12.0
"""Power over this multiple of the fit is a spectral line. Chance gives one frequency in 10⁵."""


class Unresolved(ValueError):
    """The spectrum shows no diffusion length."""


class Fit(NamedTuple):
    """σ in m with its standard deviation, and the fitted power at each frequency."""

    length: float
    length_sd: float
    power: Array
    unknowns: Unknowns
    used: Mask
    """Which frequencies were fitted."""
    choice_sd: float = 0.0
    """The further error of σ from choosing one annual peak, or none."""

    @property
    def peak_frequency(self) -> float:
        """That of the annual peak, in 1/m, or NaN if the fit has none."""
        return _peak(self.unknowns)


def fit_spectrum(
    spectrum: Spectrum,
    min_frequency: float = 0.0,
    max_length: float = MAX_LENGTH,
    *,
    excluded: Sequence[tuple[float, float]] = (),
    annual_peak: bool = True,
    expected_peak: float = math.nan,
) -> Fit:
    """Fit Eq. 1 without any spectral lines, and correct σ for the interpolation.

    The fit is above `min_frequency` and outside the `excluded` bands, in 1/m. With `annual_peak` it
    gains a peak if the spectrum has one, on less evidence at the frequency `expected_peak`.
    """
    model = SpectralModel(spectrum)

    def choose(used: Mask) -> tuple[Unknowns, float]:
        plain = _choose_terms(model, used, max_length, {})
        if not annual_peak:
            return plain.unknowns, 0.0
        best, choice_sd = _choose_peak(model, used, max_length, plain, expected_peak)
        # A sharp line is better left out than fitted, if it is high enough for that.
        is_line = best is not plain and is_sharp(best.unknowns, spectrum.resolution)
        leave_out = is_line and _lines(model, plain.unknowns, used).any()
        return (plain if leave_out else best).unknowns, choice_sd

    used = (spectrum.frequency > min_frequency) & (spectrum.power > 0)
    for low, high in excluded:
        used &= (spectrum.frequency < low) | (spectrum.frequency > high)
    if spectrum.taper is not None:
        used[[0, 1, -1]] = False  # detrending spoils the first two; the last may be Nyquist's
    if used.sum() < 16:
        raise Unresolved(f"only {used.sum()} frequencies are left to fit")
    unknowns, choice_sd = choose(used)
    for _ in range(3):
        lines = _lines(model, unknowns, used)
        if not lines.any():
            break
        used &= np.convolve(lines, np.ones(5), "same") == 0
        unknowns, choice_sd = choose(used)

    power, noise, _ = model.expected(unknowns)
    if np.sum(power[used] > (1 + MIN_SIGNAL_TO_NOISE) * noise[used]) < 3:
        raise Unresolved("the spectrum does not rise clear of the noise")
    if math.exp(unknowns["log_length"]) > 0.97 * max_length:
        raise Unresolved(f"the fit runs into the longest length allowed, {max_length:g} m")
    return fit_at(model, unknowns, used)._replace(choice_sd=choice_sd)


def fit_at(model: SpectralModel, unknowns: Unknowns, used: Mask) -> Fit:
    """Return the fit whose optimum is `unknowns`, with the error from the Fisher information."""
    power, _, derivatives = model.expected(unknowns)
    length, scores = math.exp(unknowns["log_length"]), derivatives[:, used] / power[used]
    # The faint prior keeps a term that the data do not fix from making the matrix singular.
    information = scores @ scores.T + 1e-4 * np.eye(len(scores))
    variances = dict(zip(unknowns, np.linalg.inv(information).diagonal(), strict=True))
    length_sd = length * math.sqrt(overdispersion(model, unknowns, used) * variances["log_length"])
    corrected = subtract_variance(length, length_sd, model.spectrum.smoothing)
    return Fit(*corrected, power, unknowns, used)


def subtract_variance(length: float, length_sd: float, variance: float) -> tuple[float, float]:
    """Return √(σ² − `variance`) and its standard deviation."""
    if length**2 <= variance:
        raise Unresolved(
            f"the fitted length, {length:.3g} m, is no more than the {math.sqrt(variance):.3g} m "
            "to be taken off it"
        )
    corrected = math.sqrt(length**2 - variance)
    return corrected, length_sd * length / corrected


def _peak(unknowns: Unknowns) -> float:
    """Return the frequency of the annual peak, or NaN if there is none."""
    return math.exp(unknowns.get("log_peak_frequency", math.nan))


def _lines(model: SpectralModel, unknowns: Unknowns, used: Mask) -> Mask:
    return used & (model.spectrum.power > LINE_THRESHOLD * model.expected(unknowns).power)


def overdispersion(model: SpectralModel, unknowns: Unknowns, used: Mask) -> float:
    """Return how many frequencies are worth one independent value of a periodogram."""
    spectrum = model.spectrum
    if spectrum.taper is not None:
        return float(spectrum.taper.size * np.sum(spectrum.taper**4))
    residuals = spectrum.power[used] / model.expected(unknowns).power[used] - 1
    products = np.correlate(residuals, residuals, "full")[residuals.size - 1 :]
    return float((2 * products[: np.argmax(products <= 0)].sum() - products[0]) / used.sum())


def _choose_terms(model: SpectralModel, used: Mask, max_length: float, peak: Unknowns) -> Optimum:
    """Fit white snowfall and any `peak`. Keep red snowfall and the second term if they help."""
    spectrum = model.spectrum
    clear = used & clear_of(spectrum.frequency, peak) if peak else used
    if clear.sum() < 16:
        clear = used

    def extend(simpler: Optimum, guess: Unknowns, least_gain: float) -> Optimum:
        fuller = maximise(model, used, guess, max_length)
        needed = least_gain * overdispersion(model, fuller.unknowns, used)
        return fuller if simpler.cost - fuller.cost > needed else simpler

    white, red = (
        first_guess(spectrum, clear, MAX_REDNESS * np.array(redness), max_length) | peak
        for redness in ([0.0], [0.03, 0.1, 0.3, 0.9])
    )
    best = extend(maximise(model, used, white, max_length), red, REDNESS_GAIN)
    return extend(best, with_second_term(best.unknowns), SECOND_TERM_GAIN)


def _choose_peak(
    model: SpectralModel, used: Mask, max_length: float, plain: Optimum, expected: float
) -> tuple[Optimum, float]:
    """Try an annual peak at its likeliest places. Return `plain` unless one adds enough.

    Also return the rms distance in σ of all the fits tried, weighted by their likelihood.
    """
    spectrum, tried = model.spectrum, []
    ratio = spectrum.power / model.expected(plain.unknowns).power
    snowfall = model.snowfall_share(plain.unknowns)
    search = PeakSearch(spectrum.frequency[used], ratio[used], snowfall[used])

    def margin(fit: Optimum, share: float = 1.0) -> float:
        """Return the gain in log likelihood, less a `share` of the gain that a peak needs."""
        is_expected = is_near(_peak(fit.unknowns), expected)
        needed = EXPECTED_PEAK_GAIN if is_expected else PEAK_GAIN
        return plain.cost - fit.cost - share * needed * overdispersion(model, fit.unknowns, used)

    def best_of(guesses: list[Unknowns]) -> Optimum | None:
        fits = [maximise(model, used, plain.unknowns | guess, max_length) for guess in guesses]
        tried.extend(fits)
        if not fits or margin(best := max(fits, key=margin), share=0.5) <= 0:
            return None
        if is_sharp(best.unknowns, spectrum.resolution):
            # A line can be left out instead, so it gives way to a peak that is needed elsewhere.
            others = [fit for fit in fits if not is_near(_peak(fit.unknowns), _peak(best.unknowns))]
            best = max((fit for fit in others if margin(fit) > 0), key=margin, default=best)
        # The other terms were chosen to make up for the peak, so they are chosen anew.
        anew = _choose_terms(model, used, max_length, broad_peak(best.unknowns))
        best = max(best, anew, key=margin)
        return best if margin(best) > 0 else None

    # Where the noise begins, a peak may only be making up for its shape, so that is tried last.
    clear, faint = SNOWFALL_SHARES
    chosen = (
        best_of(search.where_snowfall_is(clear, math.inf, 2) + search.near(expected, faint))
        or best_of(search.where_snowfall_is(faint, clear, 1))
        or plain
    )
    weights = softmax([0, *(margin(fit, share=0.5) for fit in tried)])
    lengths = np.exp([fit.unknowns["log_length"] for fit in (plain, *tried)])
    return chosen, math.sqrt(weights @ (lengths - math.exp(chosen.unknowns["log_length"])) ** 2)
