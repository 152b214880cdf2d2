"""Check that the isotopes of a window give the same diffusion length, as Eq. 2 requires."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from firnfleet.ensemble.model.variables import Array, Labelled, Variable
from firnfleet.jobs.studies.base import DerivedResults
from firnfleet.jobs.studies.diffusion_length.estimates import Estimate, as_oxygen18
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, Settings
from firnfleet.jobs.studies.diffusion_length.windows import list_depths

STANDARD_DEVIATIONS = 2.0
"""The allowed difference, as if errors were independent. As they are not, it is seldom reached."""
TOLERANCE = 0.05
"""A relative difference that is always allowed, as the factor of Eq. 2 is itself uncertain."""
MISFIT_SHARE = 0.2
"""If the isotopes disagree in more of the windows than this, the model does not suit the core."""
DISAGREE = Variable(
    "1",
    "Whether the isotopes disagree",
    ("depth",),
    attributes={"flag_values": [0, 1], "flag_meanings": "no yes"},
)


def disagreement(estimates: Mapping[str, Estimate], settings: Settings) -> Array:
    """Return 1 for a window whose isotopes disagree, 0 if they agree, and NaN if it has only one.

    Only the fits' own errors count, since the others move the isotopes alike.
    """
    lengths = [
        as_oxygen18(isotope, settings) * np.array([estimates[name].value, estimates[name].fit_sd])
        for isotope, suffix in SUFFIXES.items()
        if (name := f"sigma{suffix}") in estimates
    ]
    compared, disagree = np.zeros((2, lengths[0].shape[1]), bool)
    for (one, one_sd), (other, other_sd) in combinations(lengths, 2):
        allowed = STANDARD_DEVIATIONS * np.hypot(one_sd, other_sd)
        compared |= np.isfinite(one + other)
        disagree |= np.abs(one - other) > np.maximum(allowed, TOLERANCE * (one + other) / 2)
    return np.where(compared, disagree, np.nan)


def compare_isotopes(series: Mapping[str, Array], flags: Array, depths: Array) -> DerivedResults:
    """Judge the fit by the `flags` of `disagreement`. `series` has each length by depth."""
    if sum(f"sigma{suffix}" in series for suffix in SUFFIXES.values()) < 2:
        return DerivedResults()
    compared, disagree = np.isfinite(flags), flags == 1
    core = {"isotopes_disagree": Labelled(flags, "1", DISAGREE.long_name, ("depth",))}
    if "sigma18" in series and "sigmaD" in series:
        difference = series["sigma18"] ** 2 - series["sigmaD"] ** 2
        core["differential_variance"] = Labelled(difference, "m2", "σ18² − σD²", ("depth",))
    if not disagree.any():
        return DerivedResults({"core": core}, misfits=() if compared.any() else None)
    message = (
        f"The isotopes disagree on the length in {disagree.sum()} of {compared.sum()} windows, at "
        f"{list_depths(depths[disagree])}; isotopes_disagree marks them. One of them misleads "
        "there. Look at their spectra for a band to put in exclude_frequencies, and check "
        "temperature and the instrument's lengths."
    )
    if disagree.sum() > MISFIT_SHARE * compared.sum():
        return DerivedResults({"core": core}, misfits=(message,))
    return DerivedResults({"core": core}, warnings=(message,), misfits=())
