"""How often the intervals of `tuning` hold, on synthetic surveys that break its assumptions."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from firnfleet.jobs.studies.tuning.discrepancy import RegionalLikelihood
from firnfleet.jobs.studies.tuning.posterior import fit_curve, misfit
from firnfleet.jobs.studies.tuning.results import weighted_statistics
from firnfleet.physics.arrays import Array
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import StateSpace, state_space
from firnfleet.physics.isotopes.tuning import precipitation_cloud

SURVEYS, SAMPLES, TRUE_SLOPE = 100, 600, 0.0056
SLOPES = np.linspace(0.002, 0.009, 57)


class Survey(NamedTuple):
    """A kind of survey. Temperatures are in °C. One region is always colder than −45 °C."""

    regions: int = 20
    """With 0, the samples are drawn from the precipitation that the study assumes."""
    sources: tuple[float, float] = (2, 26)
    warmest_site: float = 15
    trend: float = 0
    """How much warmer the source is, for each kelvin that the site is colder."""
    model: Model = Model(supersaturation_slope=TRUE_SLOPE)


KINDS = {
    "Independent samples of the study's own model": Survey(0),
    "5 regions": Survey(5),
    "20 regions": Survey(),
    "60 regions": Survey(60),
    "8 regions, all colder than −15 °C": Survey(8, warmest_site=-15),
    "20 regions, with sources of 14 to 24 °C": Survey(sources=(14, 24)),
    "20 regions, with warmer sources inland": Survey(sources=(8, 20), trend=0.12),
    "20 regions, under the global closure": Survey(
        model=Model(supersaturation_slope=TRUE_SLOPE, closure="global")
    ),
    "20 regions, with sources at 75 % humidity": Survey(
        model=Model(supersaturation_slope=TRUE_SLOPE, relative_humidity=0.75)
    ),
}


@cache
def _space(model: Model) -> StateSpace:
    return state_space(model, warmest_condensation=27, source_step=1.0)


@cache
def _trials() -> list[tuple[Composition, Array]]:
    clouds = (precipitation_cloud(Model(supersaturation_slope=slope)) for slope in SLOPES)
    return [(cloud, fit_curve(cloud)) for cloud in clouds]


def samples(survey: Survey, rng: np.random.Generator) -> Composition:
    """Return the samples of one survey. In a region, sources vary by 1.5 K and sites by 3 K."""
    if survey.regions:
        sites = rng.uniform(-55, survey.warmest_site, survey.regions)
        sites[0] = rng.uniform(-55, -45)
        sources = rng.uniform(*survey.sources, sites.size) - survey.trend * (sites + 20)
        source = rng.normal(np.resize(sources, SAMPLES), 1.5).clip(0, 28)
        site = rng.normal(np.resize(sites, SAMPLES), 3).clip(-60, source - 2)
        space = _space(survey.model)
        tables = space.precipitation.oxygen, space.precipitation.deuterium
        snow = Composition(*(space.at(table, source, site) for table in tables))
    else:
        cloud = precipitation_cloud(survey.model)
        snow = cloud[rng.choice(cloud.oxygen.size, SAMPLES)]
    return Composition(rng.normal(snow.oxygen, 0.05), rng.normal(snow.deuterium, 0.5))


def estimate(snow: Composition, independent_samples: float | None = None) -> dict[str, float]:
    """Return the statistics of the slope, as a sweep over `SLOPES` gives them."""
    if independent_samples:
        logs = [-independent_samples * np.log(misfit(curve, snow)) for _, curve in _trials()]
    else:
        likelihood = RegionalLikelihood(snow)
        logs = [likelihood(*trial) for trial in _trials()]
    return weighted_statistics(SLOPES, softmax(logs))


def scores(found: list[dict[str, float]]) -> tuple[float, float, float]:
    """Return how often the 90 % interval holds, its median width, and s.d. over rms error."""
    mean, sd, low, high = np.array([[f[n] for n in ("mean", "sd", "q5", "q95")] for f in found]).T
    held = np.mean((low < TRUE_SLOPE) & (high > TRUE_SLOPE))
    return held, np.median(high - low), np.median(sd) / np.sqrt(np.mean((mean - TRUE_SLOPE) ** 2))


def main() -> None:
    print("| Survey | Holds | Width | Stated s.d. / rms error | Holds, with n = 12; 600 |")
    for number, (name, survey) in enumerate(KINDS.items()):
        rng = np.random.default_rng(200 + number)
        surveys = [samples(survey, rng) for _ in range(SURVEYS)]
        (held, width, ratio), few, every = (
            scores([estimate(snow, count) for snow in surveys]) for count in (None, 12, SAMPLES)
        )
        row = f"| {name} | {held:.0%} | {width:.4f} | {ratio:.1f} | {few[0]:.0%}; {every[0]:.0%} |"
        print(row.replace("%", " %").replace("  ", " "), flush=True)


if __name__ == "__main__":
    main()
