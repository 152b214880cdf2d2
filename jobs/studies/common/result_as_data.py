"""The result of one study as the data of another."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.results.opening import open_result
from firnfleet.jobs.studies.base import Study

if TYPE_CHECKING:
    import xarray as xr


def read_result(
    study: Study[Any], table: str, *, kind: str, groups: Collection[str], names: Collection[str]
) -> xr.Dataset:
    """Open, lazily, the result of a `kind` of study that `[data.TABLE]` names.

    Return the first of `groups` that has all of `names`. `study` inherits the result's
    citations, and warns if that run is unfinished, not converged or a poor fit.
    """
    key, path = f"data.{table}", study.job.data[table].file
    advice = f"Give a table, or the result.zarr of a {kind} run that has {', '.join(names)}."
    try:
        result = open_result(path)
    except InputError as error:
        raise InputError(f"{key}: {error} {advice}") from None
    outcome = result.attrs.get("summary", {})
    if not (outcome.get("complete", True) and outcome.get("converged", True)):
        study.warnings.append(f"{key} is from a {kind} run that is unfinished or not converged.")
    if outcome.get("fits") is False:
        study.warnings.append(f"{key} is from a {kind} run whose model does not suit its data.")
    study.data_citations.extend(result.attrs.get("provenance", {}).get("citations", ()))
    for group in groups:
        if group in result.children and set(names) <= set(result[group].variables):
            return result[group].to_dataset()
    raise InputError(f"{key}: this result is of another kind. {advice}")
