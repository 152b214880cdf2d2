"""Check that the isotopes of a window give the same diffusion length, as Eq. 2 requires."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.diffusion_length.estimates import as_oxygen18
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, Settings

STANDARD_DEVIATIONS = 2.0
"""The allowed difference, as if errors were independent. As they are not, it is seldom reached."""
TOLERANCE = 0.05
"""A relative difference that is always allowed, as the factor of Eq. 2 is itself uncertain."""
MISFIT_SHARE = 0.2
"""If the isotopes disagree in more of the windows than this, the model does not suit the core."""


def compare_isotopes(
    series: Mapping[str, Array], depths: Array, settings: Settings
) -> DerivedResults:
    """Flag the windows whose isotopes disagree. `series` has each length and its s.d. by depth."""
    lengths = [
        as_oxygen18(isotope, settings) * np.array([series[name], series[f"{name}_sd"]])
        for isotope, suffix in SUFFIXES.items()
        if (name := f"sigma{suffix}") in series
    ]
    compared, disagree = np.zeros((2, depths.size), bool)
    for (one, one_sd), (other, other_sd) in combinations(lengths, 2):
        allowed = STANDARD_DEVIATIONS * np.hypot(one_sd, other_sd)
        compared |= np.isfinite(one + other)
        disagree |= np.abs(one - other) > np.maximum(allowed, TOLERANCE * (one + other) / 2)
    if len(lengths) < 2:
        return DerivedResults()
    flags = np.where(compared, disagree, np.nan)
    core = {"isotopes_disagree": Labelled(flags, "1", "Whether the isotopes disagree", ("depth",))}
    if "sigma18" in series and "sigmaD" in series:
        difference = series["sigma18"] ** 2 - series["sigmaD"] ** 2
        core["differential_variance"] = Labelled(difference, "m2", "σ18² − σD²", ("depth",))
    if not disagree.any():
        return DerivedResults({"core": core}, misfits=() if compared.any() else None)
    places = [f"{depth:.5g}" for depth in depths[disagree]]
    message = (
        f"The isotopes disagree on the length in {len(places)} of {compared.sum()} windows, at "
        f"{', '.join(places[:8])}{', …' * (len(places) > 8)} m; isotopes_disagree marks them. "
        "Their errors are too small. Look at their spectra for a band to put in "
        "exclude_frequencies, and check temperature and the instrument's lengths."
    )
    if len(places) > MISFIT_SHARE * compared.sum():
        return DerivedResults({"core": core}, misfits=(message,))
    return DerivedResults({"core": core}, warnings=(message,), misfits=())
