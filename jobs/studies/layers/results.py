"""The variables of a result, its observations, and the paper's steady fits to them."""

from itertools import pairwise

import numpy as np

from firnfleet.ensemble.model.variables import Labelled, Variable
from firnfleet.jobs.studies.layers.record import Record
from firnfleet.jobs.studies.layers.steady_fits import (
    age_misfit,
    fit_least_squares,
    fit_rate,
    fit_two_points,
    segment_rates,
)
from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.layers.steady import Steady


def _yearly(units: str, long_name: str, monitor: bool = False) -> Variable:
    return Variable(units, long_name, ("year",), monitor)


GLACIER = {
    "depth": _yearly("m", "Modelled ice-equivalent depth of the top of the layer"),
    "thinning": _yearly("1", "Fraction of the layer's thickness that remains"),
    "accumulation": _yearly("m/yr", "Accumulation, as ice", monitor=True),
    "thickness": Variable(
        "m", "Ice-equivalent thickness of the glacier", ("year",), False, replaces_parameter=True
    ),
    "flow_constant": Variable("1/(m4 yr)", "Flow constant K", monitor=False),
}
MISFIT = {"age_misfit": Variable("yr", "Root-mean-square error of the modelled ages")}
HISTORY = {
    "period_rate": _yearly("m/yr", "Mean accumulation of the year's period"),
    "is_break": _yearly("1", "Whether a period ends with the year"),
    "deep_exponent": Variable("1", "Local flow exponent at the oldest counted layer"),
    "breaks": Variable("1", "Number of breaks", monitor=False),
    "early_rate": Variable("m/yr", "Accumulation before the oldest counted layer"),
    "mean_accumulation": Variable("m/yr", "Mean accumulation of the counted years"),
}
STORED_AS = {"thickness": "final_thickness"}
"""The name under which a varied parameter is stored, if a yearly series has its own name."""


def observed(record: Record, years: Indices) -> dict[str, Labelled]:
    """Return the counted layers along the axis `years`."""
    counted = np.interp(years, record.years, record.depths)
    counted[~np.isin(years, record.years)] = np.nan
    thickness = np.repeat(-np.diff(record.depths) / record.spans, record.spans)
    return {
        "counted_depth": Labelled(
            counted, "m", "Counted ice-equivalent depth of the top of the layer", ("year",)
        ),
        "layer_thickness": Labelled(
            _along(years, record, thickness),
            "m",
            "Measured ice-equivalent thickness of the layer",
            ("year",),
        ),
    }


def steady_group(
    record: Record, places: Indices, thickness: float, exponent: float, years: Indices
) -> dict[str, Labelled]:
    """Fit `record` whole, and by periods that meet at its rows `places`. `years` is the axis."""
    depth, age = record.depths[:-1], record.ages[:-1]
    best = fit_least_squares(depth, age, thickness)
    held = fit_rate(depth, age, thickness, exponent)
    ends = _through(record, 0, depth.size, thickness)
    corrected = np.repeat(best.accumulation(record.depths, record.ages), record.spans)
    return {
        "steady_exponent": Labelled(best.exponent, "1", "Flow exponent by least squares"),
        "steady_rate": Labelled(best.rate, "m/yr", "Steady accumulation by least squares"),
        "steady_misfit": Labelled(
            age_misfit(best, depth, age), "yr", "Rms error of the steady ages"
        ),
        "steady_rate_at_exponent": Labelled(
            held.rate, "m/yr", "Steady accumulation with the exponent held"
        ),
        "two_point_exponent": Labelled(ends.exponent, "1", "Flow exponent from top and bottom"),
        "two_point_rate": Labelled(ends.rate, "m/yr", "Steady accumulation from top and bottom"),
        "steady_depth": Labelled(
            _along(years, record, best.depth(record.years[-1] - record.every_year[1:] + 0.0)),
            "m",
            "Steady ice-equivalent depth of the top of the layer",
            ("year",),
        ),
        "steady_accumulation": Labelled(
            _along(years, record, corrected), "m/yr", "Accumulation by Eq. 13", ("year",)
        ),
        **_segments(record, np.concatenate(([0], places, [depth.size])), thickness, exponent),
    }


def _segments(
    record: Record, edges: Indices, thickness: float, exponent: float
) -> dict[str, Labelled]:
    slopes = segment_rates(record.depths, record.ages, record.ages[edges], thickness, exponent)
    exponents = [_through(record, *pair, thickness).exponent for pair in pairwise(edges)]
    along = ("period",)
    return {
        "period_start": Labelled(record.years[edges[:-1]] + 1, "CE", "First year", along),
        "period_end": Labelled(record.years[edges[1:]], "CE", "Last year", along),
        "segment_rate": Labelled(slopes, "m/yr", "Accumulation from the period's slope", along),
        "segment_exponent": Labelled(exponents, "1", "Flow exponent from the period's ends", along),
    }


def _through(record: Record, older: int, younger: int, thickness: float) -> Steady:
    """Fit a steady glacier through two rows. The surface row is replaced by the one below it."""
    rows = [older, min(younger, record.depths.size - 2)]
    if rows[0] == rows[1]:
        return Steady(thickness, np.nan, np.nan)
    return fit_two_points(record.depths[rows], record.ages[rows], thickness)


def _along(years: Indices, record: Record, yearly: Array) -> Array:
    return np.interp(years, record.every_year[1:], yearly, left=np.nan, right=np.nan)
