"""Choose the span and the time step of a run, and build its firn model."""

import math
from collections.abc import Iterator

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.transient_firn.settings import Settings
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.heat import HeatGrid
from firnfleet.physics.firn.transient import MOST_PARCELS, TransientFirn

STEPS = (20.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.25)
"""In years. None is longer than an abrupt warming."""
ENOUGH_STEPS, FEWEST_STEPS = 10, 4
"""Above lock-in. With six, its depth errs by over a per cent."""
MOST_TIMES = 1_000_000
MELT = -15.0
"""The mean temperature, in °C, above which summers are likely to melt the surface."""


def lock_in_ages(temperature: Array, accumulation: Array, settings: Settings) -> Array:
    """Return the age at which steady firn would lock in under each climate."""
    return herron_langway(temperature, accumulation, settings.surface_density).ice_age


def choose_step(lock_in: Array, span: float, settings: Settings, wanted: int) -> float:
    """Return the job's step, or else the longest that keeps `wanted` steps above lock-in."""
    quickest, slowest = lock_in.min(), lock_in.max()
    step = settings.step or next((s for s in STEPS if wanted * s <= quickest), STEPS[-1])
    if quickest < FEWEST_STEPS * step:
        raise InputError(
            f"A step of {step:g} yr cannot resolve firn that locks in after {quickest:.3g} yr. "
            f"Set parameters.step to {quickest / ENOUGH_STEPS:.2g} or less, or check the units."
        )
    if (least := max(1.5 * slowest / MOST_PARCELS, span / MOST_TIMES)) > step:
        raise InputError(
            f"A step of {step:g} yr is too short for {span:.0f} yr of firn that takes up to "
            f"{slowest:.0f} yr to lock in. Set parameters.step to {math.ceil(least)} or more, or "
            "shorten the run with parameters.age_range."
        )
    return step


def firn_warnings(temperature: Array, lock_in: Array, step: float) -> Iterator[str]:
    """Say whether the step is too long for this firn, or the firn too warm for the model."""
    if lock_in.min() < ENOUGH_STEPS * step:
        yield (
            f"The firn locks in after as few as {lock_in.min() / step:.0f} steps, and its depth "
            f"may err by a per cent or more. Set parameters.step to "
            f"{lock_in.min() / ENOUGH_STEPS:.2g} or less."
        )
    if (warm := np.quantile(temperature, 0.95)) > MELT:
        yield f"At {warm:.0f} °C the surface probably melts in summer. The model is of dry firn."


def firn_model(
    temperature: Array, accumulation: Array, step: float, settings: Settings
) -> TransientFirn:
    """Return the model, with the thermal properties of the mean climate's steady firn."""
    density = settings.surface_density
    grid = HeatGrid.of_steady_firn(
        temperature.mean(), accumulation.mean(), density, settings.thickness
    )
    return TransientFirn(step, grid, density, settings.pressure)


def shared_span(ages: dict[str, Array], settings: Settings) -> tuple[float, float]:
    """Return the youngest and the oldest age that all the named tables and `age_range` cover."""
    spans = {f"data.{name}": (each[0], each[-1]) for name, each in ages.items()}
    if settings.age_range:
        spans["parameters.age_range"] = min(settings.age_range), max(settings.age_range)
    young, old = max(each[0] for each in spans.values()), min(each[1] for each in spans.values())
    if young >= old:
        told = "; ".join(f"{name} runs from {a:g} to {b:g} yr BP" for name, (a, b) in spans.items())
        raise InputError(f"There are no ages to run: {told}.")
    return float(young), float(old)
