"""Synthetic cores that the firn study's model did not make, and whose climate is not its prior's.

Each has a site, a deglaciation, a flow of ice, a surface density and errors of its own. The job is
told the air pressure, the stated errors and a rough thickness, and is otherwise at its defaults.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter

from firnfleet.jobs.statistics.binning import curve_means
from firnfleet.physics.firn.densification import herron_langway, herron_langway_ice_depth
from firnfleet.physics.firn.forward import LAWS, Site, steady_firn
from firnfleet.physics.firn.heat import HeatGrid
from firnfleet.physics.firn.thinning import dansgaard_johnsen
from firnfleet.physics.firn.transient import Forcing, TransientFirn

SITES = {"cold": ((-56, -42), (3, 11)), "warm": ((-34, -24), (6, 16))}
"""The ranges of today's temperature, in °C, and of the step of the deglaciation, in K."""
WINDOWS = {"earlier": [19000, 23000], "later": [1000, 4000]}

_STEP = 50.0
_TIME = np.arange(0, 65001, _STEP)


class Physics(NamedTuple):
    """How a core is made. The defaults are the study's own model."""

    law: str = "herron-langway"
    flow: str = "dansgaard-johnsen"
    """Or "frozen" or "melting", which have Lliboutry's profile and another surface density."""
    lengths: str = "true"
    """The diffusion lengths may also be "biased" or "absent"."""
    miscounted: bool = False
    transient: bool = False
    abrupt: bool = False


def red_noise(rng, count, step, timescale):
    """Return a stationary autoregression of unit variance."""
    memory = np.exp(-step / timescale)
    shocks = rng.standard_normal(count) * np.append(1, np.full(count - 1, (1 - memory**2) ** 0.5))
    return lfilter([1], [1, -memory], shocks)


def climate(rng, site, abrupt):
    """A ramp with a cold reversal, a Holocene trend, glacial events and red noise."""
    today, step = (rng.uniform(*limits) for limits in SITES[site])
    start, end = rng.uniform(15000, 20000), rng.uniform(9000, 12500)
    glacial = np.interp(_TIME, [end, start], [0, 1])
    reversal = np.exp(-(((_TIME - (start + end) / 2) / 800) ** 2))
    events = np.abs(2 * (_TIME / rng.uniform(3000, 8000) + rng.random()) % 2 - 1)
    anomaly = (
        step * (glacial * (rng.uniform(0, 0.35) * events - 1) - rng.uniform(0, 0.2) * reversal)
        + rng.uniform(-1, 1.5) * np.minimum(_TIME / end, 1)
        + 0.4 * red_noise(rng, _TIME.size, _STEP, 1000)
        + (interstadials(rng) if abrupt else 0)
    )
    snowfall = 0.055 * (today + 50) + rng.normal(0, 0.3) + rng.uniform(0.04, 0.1) * anomaly
    return today + anomaly, 0.065 * np.exp(
        snowfall + 0.08 * red_noise(rng, _TIME.size, _STEP, 2000)
    )


def interstadials(rng):
    """Return warmings of 6 to 14 K in one step, which fade by half and then end in 150 years."""
    warmth, end = np.zeros_like(_TIME), rng.uniform(23500, 27000)
    while end < _TIME[-1]:
        onset = end + 150 + rng.uniform(150, 2000)
        shape = np.interp(_TIME, [end, end + 150, onset, onset + _STEP], [0, 0.5, 1, 0])
        warmth += rng.uniform(6, 14) * shape
        end = onset + rng.uniform(600, 3000)
    return warmth


def flow(rng, accumulation, thickness, kind):
    """Return ice depth and thinning.

    A melting bed loses 2 to 20 % of the accumulation, and slides at up to 60 % of the speed.
    """
    power, melting, sliding = rng.uniform(2, 8), rng.uniform(0.02, 0.2), rng.uniform(0, 0.6)
    down = np.linspace(0, 0.999, 4000)
    shear = 1 - (power + 2) / (power + 1) * down + down ** (power + 2) / (power + 1)
    thinning = {
        "dansgaard-johnsen": dansgaard_johnsen(down, 1, 0.2),
        "frozen": shear,
        "melting": melting + (1 - melting) * (sliding * (1 - down) + (1 - sliding) * shear),
    }[kind]
    snow_above = cumulative_trapezoid(thickness / thinning, down, initial=0)
    fallen = cumulative_trapezoid(accumulation, _TIME, initial=0)
    return np.interp(fallen, snow_above, thickness * down), np.interp(fallen, snow_above, thinning)


def transient_factors(temperature, accumulation, site, thickness):
    """Return the Δage and the diffusion length of transient firn over those of steady firn.

    Δage is dated midway between gas and ice. Today's climate lasts until all the firn is ice.
    """
    forcing = [np.pad(each[::-1], (0, 200), "edge") for each in (temperature, accumulation)]
    density = site.surface_density
    grid = HeatGrid.of_steady_firn(temperature.mean(), accumulation.mean(), density, thickness)
    snow = (forcing[1][1:] + forcing[1][:-1]) / 2
    model = TransientFirn(_STEP, grid, density, site.pressure)
    firn = model.run(Forcing(forcing[0], snow, 1.0, site.convective_zone))
    delta_age, length = (
        each[_TIME.size - 1 : 0 : -1] for each in (firn.delta_age, firn.diffusion_length)
    )
    steady = steady_firn(herron_langway, temperature, accumulation, site)
    return (
        np.interp(_TIME, _TIME[:-1] - delta_age / 2, delta_age) / steady.delta_age,
        np.interp(_TIME, _TIME[:-1], length) / steady.diffusion_length,
    )


def as_measured(rng, length, thinning):
    """Add to diffusion lengths what a fit of white snowfall and a perfect instrument leaves in.

    Red snowfall lengthens all by up to 8 %, its memory of up to 2 cm thins with the ice, and the
    instrument smooths over up to 1.2 cm. No length is measured that is shorter than that.
    """
    red, memory, instrument = rng.uniform(0, [0.08, 0.02, 0.012])
    measured = (1 + red) * np.sqrt(length**2 + (memory * thinning) ** 2 + instrument**2)
    return np.where(length > instrument, measured, np.nan)


def wrong_core(rng, site, physics):
    """Return the observations, the job's parameters and the true histories in their cells.

    A core ends a twentieth of the thickness above the bed, and is drawn again if it is too short.
    A miscounted one has up to 2 % too many or too few layers in the Holocene, and 5 % before.
    """
    oldest = 0
    while oldest < (30000 if physics.abrupt else 25000):
        temperature, accumulation = climate(rng, site, physics.abrupt)
        thickness = rng.uniform(2200, 3500)
        ice_depth, thinning = flow(rng, accumulation, thickness, physics.flow)
        oldest = min(_TIME[ice_depth < 0.95 * thickness][-1], rng.uniform(30000, 60000))
    place = Site(rng.uniform(310, 400), rng.uniform(0.63, 0.8), rng.uniform(0, 8))
    if physics.flow == "dansgaard-johnsen":
        place = Site(350.0, place.pressure, 3.0)
    firn = steady_firn(LAWS[physics.law], temperature, accumulation, place)
    delta_age, length = firn.delta_age, thinning * firn.diffusion_length
    if physics.transient:
        factors = transient_factors(temperature, accumulation, place, thickness)
        delta_age, length = factors[0] * delta_age, factors[1] * length
    if physics.lengths == "biased":
        length = as_measured(rng, length, thinning)
    miscount = physics.miscounted * rng.choice([-1, 1]) * np.array([rng.uniform(0, 0.02), 0.05])
    counted = 1 + np.interp(_TIME, [11000, 15000], miscount)
    dated = cumulative_trapezoid(counted, _TIME, initial=0)

    depth = np.linspace(0, 1.1 * thickness, 2000)
    profile = herron_langway_ice_depth(depth, temperature[0], accumulation[0], place[0])
    step = rng.choice([250, 500])
    age = np.arange(1000, oldest, step)
    columns = {"age": age, "depth": np.interp(age, dated, np.interp(ice_depth, profile, depth))}

    def in_cells(values):
        return curve_means(dated, values, age - step / 2, age + step / 2)

    series = {  # the truth, the relative error and the time over which that is correlated
        "delta_age": (delta_age * counted, rng.uniform(0.02, 0.06), rng.uniform(500, 4000)),
        "diffusion_length": (length, rng.uniform(0.03, 0.1), 1),
        "layer_thickness": (thinning * accumulation / counted, rng.uniform(0.015, 0.05), 1),
    }
    if physics.lengths == "absent":
        del series["diffusion_length"]
    for name, (truth, error, timescale) in series.items():
        columns[name] = in_cells(truth) * np.exp(error * red_noise(rng, age.size, step, timescale))
        columns[f"{name}_sd"] = error * columns[name]
    parameters = {"thickness": thickness * rng.uniform(0.98, 1.02), "pressure": place.pressure}
    return columns, parameters, (in_cells(temperature), np.log(in_cells(accumulation)))
