"""Whether the `layers` study's posterior of a varied thickness is calibrated.

Glaciers are drawn from the study's own prior. The true thickness should then lie at a uniformly
distributed rank of its posterior, which is summed on a grid with the other unknowns at their truth.

python -m benchmarks.layers_thickness
"""

import math

import numpy as np
from scipy.special import softmax

from benchmarks.measure import show
from firnfleet.jobs.studies.layers.inversion import Climate, Inversion
from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.settings import Settings
from firnfleet.physics.arrays import Array
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import ImpossibleGlacier, Past, destrain, grow

YEARS, EXPONENT, VARIABILITY, RATE, RATE_SPREAD = 40, 1.5, 0.2, 0.5, 0.4
LAW = FlowLaw(EXPONENT)
EDGES = np.linspace(math.log(60), math.log(600), 25)
"""Of the grid's cells, in ln H. The prior is log-uniform."""
THICKNESSES = np.exp((EDGES[:-1] + EDGES[1:]) / 2)
POWERS = (0, 1, -1)
"""The posterior is tried as it is, and times these powers of H."""


def log_likelihood(inversion: Inversion, thickness: float, past: Past) -> float:
    """Return the study's, with the early rate and the middle of the rates at their truth."""
    stretched = inversion.record.stretched(thickness, LAW)
    settings = Settings(thickness=thickness, exponent=EXPONENT, break_years=())
    try:
        rates = destrain(stretched, thickness, LAW, past).accumulation
        early = math.log(past.rate * YEARS / (thickness * stretched[0]))
        centre = math.log(RATE) - np.log(rates).mean()
        return inversion.log_likelihood(settings, LAW, Climate(early, centre, VARIABILITY, 0.0))
    except ImpossibleGlacier:
        return -math.inf


def ranks(cores: int) -> Array:
    """Return the posterior probability below the true thickness, along (core, `POWERS`)."""
    rng, found = np.random.default_rng(0), []
    for _ in range(cores):
        truth = rng.uniform(EDGES[0], EDGES[-1])
        early, level = RATE * np.exp(rng.normal(0, RATE_SPREAD, 2))
        snow = level * np.exp(rng.normal(-(VARIABILITY**2) / 2, VARIABILITY, YEARS))
        depths = grow(snow, math.exp(truth), LAW, Past(early)).boundaries
        inversion = Inversion(Record(np.arange(YEARS + 1), depths, np.zeros(YEARS + 1)), ())
        logs = [
            log_likelihood(inversion, each, Past(early)) if each > depths[0] else -math.inf
            for each in THICKNESSES
        ]
        below = softmax(logs + np.outer(POWERS, np.log(THICKNESSES)), axis=1).cumsum(axis=1)
        found.append([np.interp(truth, EDGES, np.append(0, row)) for row in below])
    return np.array(found)


def main() -> None:
    found = ranks(2000)
    for power, column in zip(POWERS, found.T, strict=True):
        error = column.std() / math.sqrt(len(column))
        show(
            f"layers: mean rank of the thickness, times H^{power}", column.mean(), f"± {error:.3f}"
        )
        show("  inside the 90 % interval", 100 * np.mean(np.abs(column - 0.5) < 0.45), "%")


if __name__ == "__main__":
    main()
