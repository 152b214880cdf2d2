"""Fill in the timescale or δ18O between rows that are too far apart to show an abrupt change.

Layers are thicker in warm times, so each table can stand in for the other: between two of its own
rows, ln(layer thickness) is taken to rise in proportion to δ18O.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.statistics.binning import curve_means
from firnfleet.jobs.studies.common.core_tables import Rows

COARSEST = 200.0
"""The spacing of rows, in years, above which a table hides an abrupt change."""
LAYERS_ON_D18O = 0.13
"""In 1/‰. NGRIP's glacial gives 0.11 from row to row, and 0.15 from century to century."""
_MATCHED = 500.0  # the years on either side over which filled δ18O is matched to the measured


def in_gaps(rows: Array, age: Array) -> NDArray[np.bool_]:
    """Say which ages lie between `rows` that are over `COARSEST` years apart."""
    return np.pad(np.diff(rows), 1)[np.searchsorted(rows, age)] > COARSEST


def filled_timescale(timescale: Rows, isotopes: Rows) -> Rows:
    """Add a row for each value of δ18O in a gap. The table's own rows stay as they are."""
    along, other, sign = ("depth", "age", -1) if "depth" in isotopes else ("age", "depth", 1)
    rows, known = timescale[along], np.isfinite(isotopes[along] + isotopes["d18O"])
    places, first = np.unique(isotopes[along][known], return_index=True)
    age = np.interp(places, rows, timescale["age"], left=np.nan, right=np.nan)
    if not (added := places[in_gaps(timescale["age"], age)]).size:
        return timescale
    finer = np.union1d(rows, added)
    d18O = np.interp(finer, places, isotopes["d18O"][known][first])
    share = cumulative_trapezoid(np.exp(sign * LAYERS_ON_D18O * d18O), finer, initial=0)
    own = np.searchsorted(finer, rows)
    filled = {along: finer, other: np.interp(share, share[own], timescale[other])}
    if "ice_depth" in timescale:
        filled["ice_depth"] = np.interp(filled["depth"], timescale["depth"], timescale["ice_depth"])
    if "density" in timescale:
        filled["density"] = np.full(finer.size, np.nan)
        filled["density"][own] = timescale["density"]
    return filled


def filled_isotopes(age: Array, d18O: Array, timescale: Rows) -> tuple[Array, Array]:
    """Add a value of δ18O for each layer of the timescale in a gap."""
    middle = (timescale["age"][1:] + timescale["age"][:-1]) / 2
    proxy = np.log(np.diff(timescale["depth"]) / np.diff(timescale["age"])) / LAYERS_ON_D18O
    if not (wanted := in_gaps(age, middle)).any():
        return age, d18O
    added, offset = middle[wanted], d18O - np.interp(age, middle, proxy)
    values = proxy[wanted] + curve_means(age, offset, added - _MATCHED, added + _MATCHED)
    age, first = np.unique(np.append(age, added), return_index=True)
    return age, np.append(d18O, values)[first]
