"""Read a core's tables onto the model's steps, and choose the samples of δ15N to fit.

Along `Core.age`, arrays run with time: from the oldest step to the youngest.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.binning import bin_means, curve_means
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.core_tables import (
    Rows,
    read_isotopes,
    read_nitrogen,
    read_timescale,
)
from firnfleet.jobs.studies.common.firn_model import COLDEST, WARMEST, check_thickness
from firnfleet.jobs.studies.transient_firn.gaps import filled_isotopes, filled_timescale, in_gaps
from firnfleet.jobs.studies.transient_firn.settings import Settings
from firnfleet.jobs.studies.transient_firn.stepping import (
    ENOUGH_STEPS,
    choose_step,
    firn_warnings,
    lock_in_ages,
    shared_span,
)
from firnfleet.physics.firn.densification import (
    herron_langway,
    herron_langway_density,
    herron_langway_ice_depth,
)
from firnfleet.physics.firn.gas import nitrogen_enrichment
from firnfleet.physics.firn.ice_equivalent import ice_equivalent_depth
from firnfleet.physics.firn.thinning import dansgaard_johnsen

SPIN_UP = 4000.0
"""The years that are run before the oldest sample, if the tables reach so far."""
TRAPPING_WIDTH, TRAPPING_SHARES = 40.0, np.array([0.03, 0.1])
"""The default width of trapping, in years, and its limits as shares of the age of lock-in."""
FEWEST_SAMPLES = 5
NOISE_STEP, NOISE_SPAN = 20.0, 2500.0
"""The noise of δ18O is that of its means over so many years, within so many of each age."""

_SURVEY = 100.0  # years in each mean from which the step is chosen


@dataclass(frozen=True)
class Samples:
    """Measured δ15N, from the youngest ice to the oldest."""

    depth: Array
    age: Array
    d15N: Array
    sd: Array

    def where(self, kept: Any) -> "Samples":
        return Samples(self.depth[kept], self.age[kept], self.d15N[kept], self.sd[kept])


@dataclass(frozen=True)
class Core:
    step: float
    age: Array
    """At the ends of the steps, in yr BP."""
    ice_depth: Array
    d18O: Array
    d18O_noise: Array
    """The s.d. of the noise in its means over `NOISE_STEP`, between the ends."""
    samples: Samples
    temperature: float
    """The typical one, in °C, which is the prior's unless the job gives that."""
    mean_d18O: float
    trapping_width: float
    """In years, unless the job gives it."""
    lock_in: Array
    """The rough age of lock-in at each end, in years."""
    coarse: dict[str, NDArray[np.bool_]]
    """For the timescale and the isotopes, which ends lie in a gap of the job's own table."""


def read_core(study: Study[Any]) -> Core:
    """Read the three tables, and add notes and warnings to the study."""
    settings = study.settings
    given, isotopes = read_timescale(study), read_isotopes(study)
    timescale = filled_timescale(given, isotopes)
    measured_age, measured = _dated_isotopes(isotopes, timescale)
    isotope_age, d18O = filled_isotopes(measured_age, measured, given)
    samples = _dated_samples(read_nitrogen(study), timescale, settings, study.notes)
    ages = {"timescale": given["age"], "isotopes": measured_age}
    young, old = shared_span(ages, settings)

    # Estimate a rough climate, from which the age of lock-in follows.
    edges = np.linspace(young, old, 2 + int((old - young) / _SURVEY))
    rough_age, rough_d18O = edges[:-1], curve_means(isotope_age, d18O, edges[:-1], edges[1:])
    inside = _enough(samples.where((samples.age > young) & (samples.age < old)), young, old)
    old = min(old, inside.age[-1] + SPIN_UP)
    within = (edges[1:] > inside.age[0] - 1000) & (rough_age < old)
    mean_d18O = float(rough_d18O[within].mean())
    anomaly = settings.slope_centre * (rough_d18O - (settings.reference_d18O or mean_d18O))
    recent = -30.0, 0.2
    for _ in range(2):  # ice depth and the recent climate each depend on the other
        ice_depth = _ice_depth(timescale, recent, settings)
        at_edges = np.interp(edges, timescale["age"], ice_depth)
        check_thickness(settings.thickness, np.interp(old, edges, at_edges))
        snow = model_accumulation(edges, np.minimum(at_edges, 0.999 * settings.thickness), settings)
        warmer, snowfall = (np.interp(inside.age, rough_age, each) for each in (anomaly, snow))
        typical = _steady_temperature(inside.d15N, warmer, snowfall, settings)
        warmth = np.clip((settings.prior_temperature or typical) + anomaly, COLDEST, WARMEST)
        recent = warmth[0], snow[0]
    lock_in = lock_in_ages(warmth, snow, settings)

    # Choose the steps of the run, and keep the samples that it covers.
    end = max(young, inside.age[0] - 2 * np.interp(inside.age[0], rough_age, lock_in))
    if settings.today_temperature is not None or settings.today_accumulation:
        end = young
    step = choose_step(lock_in[within], old - end, settings, ENOUGH_STEPS)
    old -= (old - timescale["age"][0]) % step  # aligns the steps with the table's layers
    width = float(np.clip(TRAPPING_WIDTH, *TRAPPING_SHARES * np.median(lock_in[within])))
    reach = 4 * (settings.trapping_width or width)
    sealed = inside.age - 1.2 * np.interp(inside.age, rough_age, lock_in) >= young
    fitted = _enough(inside.where(sealed & (inside.age <= old - reach - step)), young, old)
    age = old - step * np.arange(1 + math.floor((old - end) / step + 1e-9))
    if left_out := samples.age.size - fitted.age.size:
        study.notes.append(
            f"{left_out} samples of δ15N are left out: the run, {young:g} to {old:g} yr BP, does "
            "not cover both the fall of their snow and its lock-in."
        )
    study.warnings.extend(firn_warnings(warmth[within], lock_in[within], step))
    return Core(
        step,
        age,
        np.interp(age, timescale["age"], ice_depth),
        curve_means(isotope_age, d18O, age - step, age + step),
        _noise(isotope_age, d18O, age[1:]),
        fitted,
        typical,
        mean_d18O,
        width,
        np.interp(age, rough_age, lock_in),
        {name: in_gaps(rows, age) for name, rows in ages.items()},
    )


def model_thinning(ice_depth: Array, settings: Settings) -> Array:
    """Return the Dansgaard-Johnsen thinning of each layer between the `ice_depth`s."""
    middle = (ice_depth[1:] + ice_depth[:-1]) / 2
    return dansgaard_johnsen(middle, settings.thickness, settings.kink_height)


def model_accumulation(age: Array, ice_depth: Array, settings: Settings) -> Array:
    """Return each layer's yearly thickness over its `model_thinning`."""
    return np.maximum(np.diff(ice_depth) / np.diff(age), 1e-9) / model_thinning(ice_depth, settings)


def _dated_isotopes(rows: Rows, timescale: Rows) -> tuple[Array, Array]:
    """Return ages and δ18O. Depths come first, since they share the samples' timescale."""
    age = _age_at(rows["depth"], timescale) if "depth" in rows else rows["age"]
    known = np.isfinite(age + rows["d18O"])
    age, which, counts = np.unique(age[known], return_inverse=True, return_counts=True)
    if age.size < 2:
        raise InputError("data.isotopes has no δ18O within data.timescale. Check their depths.")
    return age, np.bincount(which, rows["d18O"][known]) / counts


def _noise(age: Array, d18O: Array, at: Array) -> Array:
    """Return the noise of δ18O from the median difference of neighbours, which ignores jumps."""
    edges = np.arange(age[0] - NOISE_STEP / 2, age[-1] + NOISE_STEP, NOISE_STEP)
    means = bin_means(age, d18O, edges)
    known = np.isfinite(means)
    steps, places = np.abs(np.diff(means[known])), edges[:-1][known][1:]
    centres = np.arange(at.min(), at.max() + NOISE_SPAN, NOISE_SPAN / 5)
    distances = np.abs(places - centres[:, None])
    medians = [np.median(steps[row <= row.min() + NOISE_SPAN]) for row in distances]
    return 1.4826 / math.sqrt(2) * np.interp(at, centres, medians)


def _dated_samples(rows: Rows, timescale: Rows, settings: Settings, notes: list[str]) -> Samples:
    depth, d15N = rows["depth"], rows["d15N"]
    if settings.d15N_error:
        rows["d15N_sd"] = np.full(depth.size, settings.d15N_error)
    if "d15N_sd" not in rows:
        raise InputError(
            "data.nitrogen: d15N has no error. Name the column d15N_sd in columns, or set "
            "parameters.d15N_error. It should allow for the model's error too: 0.02 ‰ suits NGRIP."
        )
    top, bottom = sorted(settings.depth_range or (-math.inf, math.inf))
    wanted = np.isfinite(d15N) & (depth >= top) & (depth <= bottom)
    if "gas_age" in rows:
        notes.append("data.nitrogen: gas_age is not used. Samples are dated by their depth.")
    return Samples(depth, _age_at(depth, timescale), d15N, rows["d15N_sd"]).where(wanted)


def _age_at(depth: Array, timescale: Rows) -> Array:
    return np.interp(depth, timescale["depth"], timescale["age"], left=np.nan, right=np.nan)


def _enough(samples: Samples, young: float, old: float) -> Samples:
    if samples.age.size < FEWEST_SAMPLES:
        raise InputError(
            f"data.nitrogen has {samples.age.size} samples whose snow both fell and locked in "
            f"between {young:g} and {old:g} yr BP, and needs {FEWEST_SAMPLES}. Check their depths "
            "against data.timescale and data.isotopes, and parameters.age_range and depth_range."
        )
    return samples


def _ice_depth(timescale: Rows, recent: tuple[float, float], settings: Settings) -> Array:
    """Correct the modelled firn by any measured density, across the blanks between its rows."""
    if "ice_depth" in timescale:
        return timescale["ice_depth"]
    depth, firn = timescale["depth"], (*recent, settings.surface_density)
    modelled = herron_langway_ice_depth(depth, *firn)
    if not (measured := timescale.get("density", 0 * depth) > 0).any():
        return modelled
    excess = (timescale["density"] - herron_langway_density(depth, *firn))[measured]
    return modelled + ice_equivalent_depth(depth, np.interp(depth, depth[measured], excess, 0, 0))


def _steady_temperature(d15N: Array, anomaly: Array, snow: Array, settings: Settings) -> float:
    """Return the temperature that, with `anomaly` added, fits δ15N in the median by steady firn."""
    trial = np.arange(COLDEST, WARMEST + 0.1, 0.25)
    temperature = trial[:, None] + anomaly
    depth = herron_langway(temperature, snow, settings.surface_density).lock_in_depth
    predicted = nitrogen_enrichment(depth - settings.convective_zone, temperature, 0.0)
    best = np.abs(np.median(predicted - d15N, axis=1)).argmin()
    if best in (0, trial.size - 1):
        raise InputError(
            f"No firn between {COLDEST} and {WARMEST} °C gives a δ15N of {np.median(d15N):.3g} ‰ "
            f"with the timescale's accumulation of {np.median(snow):.3g} m/yr. Check the units of "
            "δ15N, depth and age, and parameters.thickness."
        )
    return float(trial[best])
