"""The result of a `streamline` run as `[data.line]`: its mean line, with the site at 0 km."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, Table
from firnfleet.jobs.readers.sheet import Field, Sheet
from firnfleet.jobs.readers.table import build_table
from firnfleet.jobs.results.files import result_attributes
from firnfleet.jobs.results.opening import find_result, open_result
from firnfleet.jobs.studies.base import Study
from firnfleet.jobs.studies.common.result_as_data import read_result
from firnfleet.jobs.studies.flowline.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

_HEIGHTS = ("surface", "bed", "thickness")


def is_traced(study: Study[Settings], name: str) -> bool:
    """Say whether `[data.NAME]` is the result of a `streamline` run."""
    source = study.job.data.get(name)
    return bool(source and result_attributes(find_result(source.file)).get("study") == "streamline")


def read_traced(study: Study[Settings], name: str, columns: Mapping[str, Column]) -> Table:
    """Return the stretch that every member reaches as a table. Distance is negative upstream."""
    source, key = study.job.data[name], f"data.{name}"
    if source.sheet or source.columns or source.units or source.dialect:
        raise InputError(f"{key} is a streamline result, which is read as it is. Give only file.")
    summary = read_result(study, name, kind="streamline", groups=["summary"], names=["reach"])
    if "site" in summary.dims:
        raise InputError(f"{key} has a line for each site. Give RUN/sites/NAME/result.zarr.")
    counts = open_result(source.file)["counts"].to_dataset()
    heights = [role for role in _HEIGHTS if role in summary]
    if not heights:
        raise InputError(f"{key} has no thickness. Run the streamline job with [data.geometry].")
    summary = summary.isel(upstream_distance=slice(_whole_rows(study, key, counts, heights)))
    _warn_of_spread(study, key, summary.isel(upstream_distance=-1))
    mean = summary.sel(statistic="mean")
    series = {role: mean[role] for role in ("speed", *heights)}
    series["distance"] = 0 - mean["upstream_distance"]
    series["strain_rate"] = mean["strain_rate"] + mean["spreading_rate"]  # here, the divergence
    fields = {role: Field(at, role, series[role].to_numpy()) for at, role in enumerate(series, 1)}
    rows = np.arange(mean.sizes["upstream_distance"]) + 1
    sheet = Sheet(source.file, "", list(fields.values()), rows, counted_in="row")
    study.notes.append(
        f"{key} is a streamline, from {series['distance'].values[-1]:g} km to its site at 0 km."
    )
    return build_table(sheet, fields, columns, fields, {})


def _whole_rows(study: Study[Settings], key: str, counts: xr.Dataset, heights: list[str]) -> int:
    """Return the number of rows, from the site upstream, in which no member lacks a value."""
    lines, distance = counts["speed"].to_numpy(), counts["upstream_distance"].to_numpy()
    fewest = np.min([counts[role] for role in ("speed", *heights)], axis=0)
    rows = int(np.append((fewest == lines[0]) & (fewest > 0), False).argmin())
    if rows == len(lines):
        return rows
    cause = "some of its lines have ended" if lines[rows] else "it has ended"
    if fewest[rows] < lines[rows]:
        cause = "its map of the geometry has no values"
    if rows < 2:
        raise InputError(f"{key} is too short to use: {distance[rows]:g} km upstream, {cause}.")
    if lines[rows]:
        study.warnings.append(
            f"{key} is used only to {distance[rows - 1]:g} km upstream, beyond which {cause}."
        )
    return rows


def _warn_of_spread(study: Study[Settings], key: str, start: xr.Dataset) -> None:
    low, high = start["travel_time"].sel(statistic=["q5", "q95"]).to_numpy()
    warning = f"{key} is the mean of a sweep of lines, whose spread is in no interval here."
    if high > low:  # a weighed sweep may have no quantiles
        warning += (
            f" From {float(start['upstream_distance']):g} km upstream, their surface ice takes "
            f"{low:.0f} to {high:.0f} years (90 %) to reach the site."
        )
    if high != low:
        study.warnings.append(warning)
