"""Cut an isotope record into windows, or sort a table of spectra into them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Table
from firnfleet.jobs.statistics.periodogram import Spectrum, periodogram, usual_spacing
from firnfleet.jobs.statistics.spikes import near_spikes
from firnfleet.jobs.studies.diffusion_length.settings import SUFFIXES, Settings
from firnfleet.physics.arrays import Array
from firnfleet.physics.firn.diffusion import Isotope

MIN_SAMPLES = 64
MIN_COVERAGE = 0.5
"""The share of a window that an isotope's samples must span, gaps not counted."""
GAP_SPACINGS = 4.5
"""Unless the job says otherwise, a step of more than this many usual spacings is a gap."""


class Profile(NamedTuple):
    """Values at strictly rising depths."""

    depth: Array
    values: Array

    def at(self, depth: Array) -> Array:
        return np.interp(depth, self.depth, self.values)

    def slope(self, top: float, bottom: float) -> float:
        """Return the mean gradient between two depths, or NaN if the profile covers none of it."""
        ends = np.clip([top, bottom], self.depth[0], self.depth[-1])
        return float(np.ptp(self.at(ends)) / np.ptp(ends)) if np.ptp(ends) else math.nan


@dataclass(frozen=True)
class Window:
    """A stretch of core, with a function that computes the spectrum of each isotope in it."""

    depth: float
    spectra: Mapping[Isotope, Callable[[], Spectrum]]
    layers_a_metre: float = math.nan
    """The expected frequency of the annual peak, if there is an age scale."""


def profile(table: Table, role: str) -> Profile:
    """Return the rows that have a depth and a value, with the mean of any that share a depth."""
    known = np.isfinite(table["depth"]) & np.isfinite(table[role])
    depth, index, counts = np.unique(table["depth"][known], return_inverse=True, return_counts=True)
    if not depth.size:
        raise InputError(f"{table.where(0)}: neither this row nor another has depth and {role}.")
    return Profile(depth, np.bincount(index, table[role][known]) / counts)


def cut_windows(
    table: Table, ages: Profile | None, settings: Settings, note: Callable[[str], None]
) -> list[Window]:
    """Lay windows from the first sample down, and keep those with enough samples to fit."""
    series = {isotope: profile(table, isotope) for isotope in SUFFIXES if isotope in table}
    if not series:
        raise InputError(
            "data.record: there is no column for d18O, dD or d17O. Name one, as in "
            'columns = { d18O = "NAME" }.'
        )
    top = min(each.depth[0] for each in series.values())
    bottom = max(each.depth[-1] for each in series.values())
    if settings.blank_spikes:
        series = _without_spikes(series, note)
    if ages is not None and settings.window_years:
        top, bottom = max(top, ages.depth[0]), min(bottom, ages.depth[-1])
        youngest, oldest = ages.at(np.array([top, bottom]))
        limits = _limits(youngest, oldest, settings.window_years, settings.overlap)
        # The last window may reach below the ages: its cover is judged on the depth it would span.
        rate = np.ptp(ages.depth) / max(np.ptp(ages.values), 1e-9)
        beyond = np.maximum(limits - ages.values[-1], 0) * rate
        limits = np.interp(limits, ages.values, ages.depth) + beyond
    else:
        assert settings.window
        limits = _limits(top, bottom, settings.window, settings.overlap)
    windows = [
        replace(
            _window(series, upper, lower, bottom, settings.max_gap),
            layers_a_metre=ages.slope(upper, min(lower, bottom)) if ages else math.nan,
        )
        for upper, lower in limits
    ]
    kept = [window for window in windows if window.spectra]
    if not kept:
        raise InputError(
            f"parameters.{'window_years' if settings.window_years else 'window'}: no window has "
            f"{MIN_SAMPLES} samples that cover half of it, in a record of {len(table)} rows "
            f"from {top:g} to {bottom:g} m. Choose another length, or raise max_gap."
        )
    if empty := [window.depth for window in windows if not window.spectra]:
        note(f"Windows with too few samples are left out: {len(empty)}, at {list_depths(empty)}.")
    return kept


def list_depths(depths: Array | list[float]) -> str:
    """Format the first few of `depths` for a message."""
    return ", ".join(f"{depth:.5g}" for depth in depths[:8]) + ", …" * (len(depths) > 8) + " m"


def given_windows(table: Table) -> list[Window]:
    """Return a window of δ18O for each depth in a table of spectra."""
    depth, frequency, power = table["depth"], table["frequency"], table["power"]
    known = np.isfinite(depth) & np.isfinite(frequency) & np.isfinite(power)
    if (negative := np.flatnonzero((power < 0) | (frequency < 0))).size:
        raise InputError(
            f"{table.where(int(negative[0]))}: a power or a frequency is negative. Give the "
            "one-sided spectrum itself, not its logarithm."
        )
    windows = []
    for centre in np.unique(depth[known]):
        rows = np.flatnonzero(known & (depth == centre))
        rows = rows[np.argsort(frequency[rows])]
        if rows.size < MIN_SAMPLES // 2:
            raise InputError(
                f"{table.where(int(rows[0]))}: the spectrum at {centre:g} m has {rows.size} "
                f"frequencies, where {MIN_SAMPLES // 2} are needed. Give all of its rows the "
                "depth of the window's centre."
            )
        spectrum = partial(Spectrum, frequency[rows], power[rows], 0.5 / frequency[rows[-1]])
        windows.append(Window(float(centre), {"d18O": spectrum}))
    if not windows:
        raise InputError("data.spectra: no row has all of depth, frequency and power.")
    return windows


def _without_spikes(
    series: Mapping[Isotope, Profile], note: Callable[[str], None]
) -> dict[Isotope, Profile]:
    """Blank the samples around any isotope's spikes and steps in all of them, and say where."""
    depth = np.unique(np.concatenate([each.depth for each in series.values()]))
    bad = np.any([np.interp(depth, s.depth, near_spikes(*s), 0, 0) for s in series.values()], 0)
    stretches, count = ndimage.label(bad)
    if count:
        centres = ndimage.mean(depth, stretches, range(1, count + 1))
        note(
            f"Stretches that are blanked for a spike or a step: {count}, at "
            f"{list_depths(centres)}. Set blank_spikes = false to keep them."
        )
    kept = {isotope: ~np.isin(each.depth, depth[bad]) for isotope, each in series.items()}
    return {name: Profile(*np.array(each)[:, kept[name]]) for name, each in series.items()}


def _limits(first: float, last: float, length: float, overlap: float) -> Array:
    """Return the two ends of each window that lies at least half within `first` and `last`."""
    step = length * (1 - overlap)
    count = max(math.floor((last - first - MIN_COVERAGE * length) / step) + 1, 1)
    if count > 100_000:
        raise InputError(f"parameters: windows of {length:g} would number {count}. Lengthen them.")
    return first + step * np.arange(count)[:, None] + np.array([0, length])


def _window(
    series: Mapping[Isotope, Profile], top: float, bottom: float, end: float, max_gap: float | None
) -> Window:
    spectra = {}
    for isotope, each in series.items():
        inside = slice(*np.searchsorted(each.depth, [top - 1e-9, min(bottom - 1e-9, end + 1e-9)]))
        depth, values = each.depth[inside], each.values[inside]
        if depth.size < MIN_SAMPLES or not np.ptp(values):
            continue
        steps = np.diff(depth)
        widest = max_gap or GAP_SPACINGS * usual_spacing(steps)
        if steps[steps <= widest].sum() >= MIN_COVERAGE * (bottom - top):
            spectra[isotope] = partial(periodogram, depth, values, widest)
    return Window(float(top + min(bottom, end)) / 2, spectra)
