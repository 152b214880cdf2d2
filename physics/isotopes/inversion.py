"""Invert δ¹⁸O and d_ln for source and condensation temperature (Sects. 4.1 and A9.4)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled
from firnfleet.physics.isotopes.notation import Composition
from firnfleet.physics.isotopes.state_space import StateSpace

SURFACE_SLOPE = 0.69
SURFACE_INTERCEPT = -8.2
SURFACE_RELATIONS = {"south": (SURFACE_SLOPE, SURFACE_INTERCEPT), "north": (0.59, -11.7)}
"""The slope and intercept between today's sites. docs/checks/isotopes.md derives Greenland's."""

BATCH = 24
"""The number of samples, of similar δ′¹⁸O, that are compared with a path at once."""
STRIDE = 16
"""The number of nodes in a coarse step of the search along a path."""
MARGIN = 1e-6
"""In ‰. It keeps rounding from hiding a sample that lies on a path."""


@dataclass(frozen=True)
class Solutions:
    """The temperatures in °C at which the model gives each sample, NaN where there are none.

    `count` exceeds 1 where the state space folds over itself. `source` and `condensation` are
    then on the main sheet: the first solution above 0 °C at which d_ln rises with source
    temperature. `cold_source` and `cold_condensation` are its twin across the fold near 0 °C.
    """

    count: Array
    source: Array
    condensation: Array
    cold_source: Array
    cold_condensation: Array


def invert(space: StateSpace, samples: Composition) -> Solutions:
    """Find every solution for a vector of samples, in ‰. Nothing is extrapolated."""
    excess = samples.d_ln
    measured = np.flatnonzero(np.isfinite(excess))
    order = measured[np.argsort(-samples.oxygen[measured])]
    found = np.full((5, excess.size), np.nan)
    table = space.precipitation
    both = table.oxygen, table.deuterium, samples.oxygen[order], samples.deuterium[order]
    found[:, order] = _search(space.source, space.condensation, *both, *_screen(*both))
    return Solutions(*found)


@compiled
def _screen(
    table_oxygen: Array, table_deuterium: Array, oxygen: Array, deuterium: Array
) -> tuple[Indices, Indices]:
    """Find the paths that `_search` can skip for each `BATCH` of samples, sorted by falling δ′¹⁸O.

    Return, by (path, batch), the node from which to look for the samples, and the side on which
    the path passes them: 1 if above all in δ′D, −1 if below all, and else 0. The measure is the
    excess δ′D − 8 δ′¹⁸O, which changes slowly along a path and is linear between its nodes.
    """
    last, paths = len(table_oxygen) - 1, table_oxygen.shape[1]
    batches = (oxygen.size + BATCH - 1) // BATCH
    starts, sides = np.empty((paths, batches), np.intp), np.empty((paths, batches), np.intp)
    for batch in range(batches):
        first, end = batch * BATCH, min((batch + 1) * BATCH, oxygen.size)
        least, most = np.inf, -np.inf
        for sample in range(first, end):
            excess = deuterium[sample] - 8 * oxygen[sample]
            least, most = min(least, excess - MARGIN), max(most, excess + MARGIN)
        for path in range(paths):
            node = starts[path, batch - 1] if batch else 0
            for stride in (STRIDE, 1):
                while (
                    node + stride < last and not table_oxygen[node + stride, path] <= oxygen[first]
                ):
                    node += stride
            starts[path, batch], above, below = node, True, True
            for passed in range(node, last + 1):
                excess = table_deuterium[passed, path] - 8 * table_oxygen[passed, path]
                above, below = above and excess > most, below and excess < least
                if passed > node and table_oxygen[passed, path] <= oxygen[end - 1]:
                    break
            sides[path, batch] = above - below
    return starts, sides


@compiled
def _search(
    sources: Array,
    condensation: Array,
    table_oxygen: Array,
    table_deuterium: Array,
    oxygen: Array,
    deuterium: Array,
    starts: Indices,
    sides: Indices,
) -> Array:
    """Return the fields of `Solutions` for samples in order of falling δ′¹⁸O.

    Along each path δ′¹⁸O falls too, so one walk down it finds where it has that of each sample.
    A solution lies between two paths whose δ′D there miss the sample's on opposite sides.
    `starts` and `sides` are from `_screen`.
    """
    found, last = np.empty((5, oxygen.size)), condensation.size - 1
    misses, previous = np.empty(oxygen.size), np.empty(oxygen.size)
    on_main_sheet = np.empty(oxygen.size, np.bool_)
    for sample in range(oxygen.size):
        misses[sample] = np.nan
        for field in range(5):
            found[field, sample] = np.nan if field else 0.0
    for path, batch in np.ndindex(sides.shape):
        # There is nothing to find beside a path that passes on the same side as its neighbours.
        colder, warmer = max(path - 1, 0), min(path + 1, sources.size - 1)
        if abs(sides[colder, batch] + sides[path, batch] + sides[warmer, batch]) == 3:
            continue
        node = starts[path, batch]
        for sample in range(batch * BATCH, min((batch + 1) * BATCH, oxygen.size)):
            while node < last - 1 and not table_oxygen[node + 1, path] <= oxygen[sample]:
                node += 1
            top = table_oxygen[node, path]
            along = (top - oxygen[sample]) / (top - table_oxygen[node + 1, path])
            if not 0 <= along <= 1:
                misses[sample] = np.nan
                continue
            top = table_deuterium[node, path]
            miss = top + along * (table_deuterium[node + 1, path] - top) - deuterium[sample]
            here = condensation[node] + along * (condensation[node + 1] - condensation[node])
            before = misses[sample]
            if before <= 0 < miss or miss <= 0 < before:
                back = miss / (miss - before)
                source = sources[path] + back * (sources[path - 1] - sources[path])
                site = here + back * (previous[sample] - here)
                first, rising = found[0, sample] == 0, miss > 0
                if first or (source < 0 and not rising):
                    found[3, sample], found[4, sample] = source, site
                if first or (rising and not on_main_sheet[sample]):
                    on_main_sheet[sample] = rising and source >= 0
                    found[1, sample], found[2, sample] = source, site
                found[0, sample] += 1
            misses[sample], previous[sample] = miss, here
    return found


def nearest_edge(space: StateSpace, samples: Composition) -> tuple[Array, Array, Array]:
    """Move samples outside the state space, at constant δ¹⁸O, to the nearest path.

    Return the source and condensation temperature there in °C, and the distance in ‰ of δ′D. The
    distance is infinite for a sample whose δ¹⁸O no path reaches.
    """
    table = space.precipitation
    distance, site = np.empty((2, space.source.size, samples.oxygen.size))
    for path, (oxygen, deuterium) in enumerate(zip(table.oxygen.T, table.deuterium.T, strict=True)):
        falls = np.isfinite(oxygen)
        along = partial(np.interp, -samples.oxygen, -oxygen[falls], left=np.inf, right=np.inf)
        distance[path] = np.abs(along(deuterium[falls]) - samples.deuterium)
        site[path] = along(space.condensation[falls])
    nearest = distance.argmin(axis=0), np.arange(samples.oxygen.size)
    return space.source[nearest[0]], site[nearest], distance[nearest]


def surface_temperature(
    condensation: Array, slope: Array | float = SURFACE_SLOPE, intercept: float = SURFACE_INTERCEPT
) -> Array:
    """Return T_s from T_c = slope T_s + intercept. The defaults are Antarctic (Sect. A3.2).

    `condensation`, `intercept` and T_s are in °C, and `slope` is in K/K.
    """
    return (condensation - intercept) / slope


def cold_source_share(space: StateSpace, solutions: Solutions, fixed: float | None = None) -> Array:
    """Return the weight of each sample's second solution, with a source below 0 °C (Sect. A9.4).

    It is the fraction `fixed`, or else that path's share of the two final mixing ratios; and 0
    for a sample without one.
    """
    has_both = (solutions.cold_source < 0) & (solutions.cold_source < solutions.source)
    if fixed is not None:
        return np.where(has_both, fixed, 0.0)
    warm = space.at(space.mixing_ratio, solutions.source, solutions.condensation)
    cold = space.at(space.mixing_ratio, solutions.cold_source, solutions.cold_condensation)
    return np.where(has_both, cold / (warm + cold), 0.0)
