"""The HTML page of a report. The template escapes every text that it is given."""

import base64
import math
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from firnfleet.jobs.reporting.convergence import worst_diagnostics
from firnfleet.jobs.reporting.failures import causes
from firnfleet.jobs.reporting.gallery import Gallery
from firnfleet.jobs.reporting.reading import (
    Z_90,
    by_value,
    ensemble_of,
    own_dims,
    thinned,
    units_of,
)
from firnfleet.jobs.reporting.style import long_name
from firnfleet.jobs.terminal.messages import (
    counts_to_show,
    has_spread,
    rounded,
    rounded_quantity,
    usage_text,
)
from firnfleet.jobs.terminal.verdict import fit_verdict, site_table, work_verdict

_MOST_OF_A_SITE = 6  # scalars in the table of sites


class Quantity(NamedTuple):
    """A row of the table of scalars, as text."""

    name: str
    long_name: str
    units: str
    mean: str
    sd: str
    interval: str
    covered: str = ""


def render_page(result: xr.DataTree, gallery: Gallery, figure_folder: str) -> str:
    """Return the whole page, pictures included."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        base64=lambda content: base64.b64encode(content).decode(), brief=_brief
    )
    source = (resources.files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
    summary = result.attrs["summary"]
    misfits = summary.get("misfits", [])
    answers, inputs = _quantities(result)
    return environment.from_string(source).render(
        summary=summary,
        provenance=result.attrs["provenance"],
        work=work_verdict(summary),
        fit=fit_verdict(summary),
        misfits=misfits,
        warnings=[text for text in summary["warnings"] if text not in misfits],
        usage=usage_text(summary["usage"]) if "usage" in summary else "",
        answers=answers,
        inputs=inputs,
        gallery=gallery,
        figure_folder=figure_folder,
        worst=worst_diagnostics(result) if "diagnostics" in result.children else [],
        sampler=_sampler_statistics(result) if "diagnostics" in result.children else {},
        causes=causes(result) if summary.get("failed") else [],
        contents=[] if "sites" in summary else _contents(result),
        sites=site_table(summary, _MOST_OF_A_SITE) if "sites" in summary else [],
    )


def _quantities(result: xr.DataTree) -> tuple[list[Quantity], list[Quantity]]:
    """Return the rows of two tables: the scalar results, and the parameters of a sweep."""
    counts = counts_to_show(result.attrs["summary"])
    groups = [group.to_dataset() for group in (result["summary"], *result.children.values())]
    arrays = (group[name] for group in reversed(groups) for name in group.variables)
    scalars = {k: v for array in arrays if not own_dims(array) for k, v in by_value(array).items()}
    answers: list[Quantity] = []
    inputs: list[Quantity] = []
    for name, found in result.attrs["summary"]["quantities"].items():
        array = scalars[name]
        value = name.removeprefix(str(array.name))
        cells = *rounded_quantity(found), _interval(found, array), counts.get(name, "")
        row = Quantity(name, long_name(array) + value, units_of(array), *cells)
        given = "parameter" in array.attrs and "members" in result.children
        shares = found.get("probabilities", {})
        if found["mean"] is not None or not shares:
            (inputs if given else answers).append(row)
        for option in sorted(shares, key=lambda option: -shares[option]):
            words = f"Probability that {name} is {option}"
            answers.append(Quantity(words, words, "", f"{shares[option]:.3f}", "", ""))
    return answers, inputs


def _interval(quantity: dict[str, Any], array: xr.DataArray) -> str:
    """Format the 90 % interval: from the quantiles if they hold the whole s.d., else from it."""
    mean, sd = quantity["mean"], quantity.get("total_sd") or quantity["sd"]
    if has_spread(quantity) and "statistic" in array.dims and sd == quantity["sd"]:
        ends = array.sel(statistic=["q5", "q95"]).values.tolist()
    elif mean is not None and sd:
        ends = [mean - Z_90 * sd, mean + Z_90 * sd]
    else:
        return ""
    return "" if np.isnan(ends).all() else " to ".join(rounded(end, sd)[0] for end in ends)


def _sampler_statistics(result: xr.DataTree) -> dict[str, list[Any]]:
    """Return the columns of a table of chains: the number, and each statistic's mean."""
    statistics = result["sample_stats"].to_dataset()
    columns = {"chain": statistics["chain"].values.tolist()}
    for name in sorted(map(str, statistics)):
        most = math.ceil(1e7 / statistics.sizes["chain"])
        columns[name] = thinned(statistics[name], ["draw"], most).values.mean(axis=1).tolist()
    return columns


def _contents(result: xr.DataTree) -> list[tuple[str, str, str, str]]:
    """Return the name, description, units and shape of all that a member or a draw holds."""
    rows = []
    for name, array in ensemble_of(result).items():
        shape = " × ".join(f"{dim} ({array.sizes[dim]})" for dim in own_dims(array))
        rows.append((str(name), long_name(array), units_of(array), shape))
    return sorted(rows)


def _brief(value: object) -> object:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else value
