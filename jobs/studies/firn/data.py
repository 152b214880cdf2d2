"""Build and check the job's core, and estimate the climate on which the prior is centred."""

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.studies.common.firn_model import COLDEST, WARMEST, check_thickness
from firnfleet.jobs.studies.firn.core import Background, Climate, Core
from firnfleet.jobs.studies.firn.gridding import Tables, assemble
from firnfleet.jobs.studies.firn.settings import Settings
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.forward import steady_firn
from firnfleet.physics.firn.gas import nitrogen_enrichment
from firnfleet.physics.firn.thinning import dansgaard_johnsen

_FIRST_GUESS = Climate(-35, 0.15)


def core_and_background(tables: Tables, settings: Settings) -> tuple[Core, Background]:
    """Return the core and its background.

    The core's firn depends on its recent climate, which is read from the core. Hence two passes.
    """
    core = assemble(tables, settings, _FIRST_GUESS)
    _, recent = _climates(core, settings)
    core = assemble(tables, settings, recent)
    ice_depth = core.timescale.ice_depth_at(core.age)
    if np.isnan(ice_depth).any():
        raise InputError(
            f"data.timescale runs from {core.timescale.age[0]:g} to {core.timescale.age[-1]:g} "
            "yr BP, and the observations go beyond it. Trim them with parameters.age_range."
        )
    check_thickness(settings.thickness, ice_depth[-1])
    typical, recent = _climates(core, settings)
    if not COLDEST < typical.temperature < WARMEST:
        typical = recent  # over a melting bed, the flow model misreads the deep ice
    _check_magnitudes(core, typical)
    surface_age = core.timescale.age[0] - core.timescale.ice_depth[0] / recent.accumulation
    return core, Background(typical, model_thinning(core, core.age, settings), surface_age)


def model_thinning(core: Core, age: Array, settings: Settings) -> Array:
    """Return the Dansgaard-Johnsen thinning at the depth of each age."""
    ice_depth = np.interp(age, core.timescale.age, core.timescale.ice_depth)
    above_bed = np.minimum(ice_depth, 0.999 * settings.thickness)
    return dansgaard_johnsen(above_bed, settings.thickness, settings.kink_height)


def _check_magnitudes(core: Core, typical: Climate) -> None:
    """Refuse series that appear to be in the wrong unit."""
    if "layer_thickness" in core.series:
        ratio = np.nanmedian(core.series["layer_thickness"].value / _dated_layers(core))
        if not 1 / 3 < ratio < 3:
            raise InputError(
                f"layer_thickness is {ratio:.2g} times what depth and age imply. Check the units "
                "of the three columns."
            )
    if not COLDEST < typical.temperature < WARMEST:
        raise InputError(
            f"No firn between {COLDEST} and {WARMEST} °C gives these observations. Check that "
            "delta_age is in years and diffusion_length in m, or state their units."
        )


def _dated_layers(core: Core) -> Array:
    """Return the layer thickness that the slope of the timescale gives at each age."""
    timescale = core.timescale
    return np.interp(core.age, timescale.age, np.gradient(timescale.ice_depth, timescale.age))


def _climates(core: Core, settings: Settings) -> tuple[Climate, Climate]:
    """Return the median climate of the whole core, and that of its youngest tenth."""
    thinning = model_thinning(core, core.age, settings)
    accumulation = _dated_layers(core) / thinning
    temperature = _temperatures(core, accumulation, thinning, settings)

    def medians(share: int) -> Climate:
        youngest = (each[: 1 + each.size // share] for each in (temperature, accumulation))
        return Climate(*(float(np.median(each)) for each in youngest))

    return medians(1), medians(10)


def _temperatures(core: Core, accumulation: Array, thinning: Array, settings: Settings) -> Array:
    """Return the temperature, to a degree, that best fits each age whose data depend on it."""
    trial = np.arange(COLDEST, WARMEST + 1.0)[:, None]
    firn = steady_firn(herron_langway, trial, accumulation, settings.site)
    predicted = {
        "delta_age": firn.delta_age,
        "diffusion_length": thinning * firn.diffusion_length,
        "d15N": nitrogen_enrichment(firn.column_height, trial, settings.firn_warming),
    }
    squares = [
        ((predicted[name] - value) / sd) ** 2
        for name, (value, sd) in core.series.items()
        if name in predicted
    ]
    if squares:
        observed = np.isfinite(squares).any(axis=(0, 1))
        return trial[np.nansum(squares, axis=0).argmin(axis=0), 0][observed]
    if settings.prior_temperature is None:
        raise InputError(
            "Nothing in these data tells the temperature. Add delta_age or diffusion_length, or "
            "set parameters.prior_temperature."
        )
    return np.array([settings.prior_temperature])
