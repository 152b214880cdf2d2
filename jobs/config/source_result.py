"""`sweep.from`: which draws and fixed parameters a model takes from an earlier result."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from firnfleet.ensemble.design.distributions import Choice, exact_array
from firnfleet.ensemble.design.vectors import element_of
from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.weighted import FEWEST_EFFECTIVE, effective_count
from firnfleet.ensemble.model.outputs import RESERVED
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.config.draws import Draws
from firnfleet.jobs.config.jobfile import Job
from firnfleet.jobs.config.member_table import Accepted
from firnfleet.jobs.config.parameters import Parameters
from firnfleet.jobs.config.priors import distributions_of
from firnfleet.jobs.readers.units import parse_unit
from firnfleet.jobs.results.files import is_weighed, job_of
from firnfleet.jobs.results.opening import open_result

_KEY = "sweep.from: "


def take_draws(
    job: Job, accepted: Accepted, model: type[Parameters], given: Collection[str]
) -> Draws:
    """Read what a job takes from its source. The job itself has values for the names `given`."""
    assert job.sweep and job.sweep.source
    try:
        with open_result(job.sweep.source) as result:
            draws = _take(result, accepted, model, given)
        units = {name: label.units for name, label in job.variables.items()} | {**accepted.units}
        for name, (there, _) in draws.labels.items():
            here = units.get(name, "1")
            if len({there, here} - {"1"}) > 1 and parse_unit(there) != (parse_unit(here) or here):
                raise InputError(f"{name} is in {there} there, but must be in {here} here.")
    except InputError as error:
        raise InputError(f"{_KEY}{error}") from None
    return draws


def _take(
    result: xr.DataTree, accepted: Accepted, model: type[Parameters], given: Collection[str]
) -> Draws:
    ensemble, used, weights = _ensemble(result)
    lead = ("member",) if "member" in ensemble.dims else ("chain", "draw")
    job, defaults = job_of(result.attrs["provenance"])
    fixed = {k: v for k, v in job.get("parameters", {}).items() if not isinstance(v, dict)}
    held = sorted(str(n) for n, each in ensemble.variables.items() if lead[0] in each.dims)
    varied = [name for name in held if "parameter" in ensemble[name].attrs]
    if ":" not in result.attrs["study"]:  # a study may store a series under a parameter's name
        for name in (n for n in varied if ensemble[n].dims != lead):
            if name in accepted.types and name not in given:
                raise InputError(
                    f"the source has a series in place of its parameter {name}. Give {name} in "
                    "[parameters], or have the function name one of the source's scalars."
                )
        varied = [name for name in varied if ensemble[name].dims == lead]

    drawn = [name for name in varied if accepted.takes_any or name in accepted.types]
    lacking = accepted.types.keys() - {*given, *drawn, *fixed, *RESERVED}
    outputs = [name for name in held if name in lacking]
    if not (names := sorted(drawn + outputs)):
        raise InputError(
            f"the model names nothing that the source varies ({', '.join(varied) or 'none'}) or "
            f"gives. It takes: {', '.join(accepted.types) or 'nothing'}."
        )
    for name, key in model.model_fields.items():
        if name in defaults and defaults[name] == key.default:
            del defaults[name]
    carried = {k: v for k, v in defaults.items() if k in accepted.types}
    carried |= {k: v for k, v in fixed.items() if accepted.takes_any or k in accepted.types}
    carried = {name: value for name, value in carried.items() if name not in (*given, *names)}

    columns = {name: _values(ensemble, name, len(lead), used, job) for name in names}
    for name in names:
        if columns[name].ndim > 1 and name in model.model_fields:
            raise InputError(f"{name} is a series there, and one number here. Give it a value.")
    rows = zip(*(map(_identity, column) for column in columns.values()), strict=True)
    size, summary = int(used.sum()), result.attrs["summary"]
    effective = min(size, summary.get("min_ess") or size)
    effective = effective if weights is None else float(effective_count(weights))
    notes: list[Any] = [
        f"Each member takes {', '.join(names)} from one of {size} draws of "
        f"{result.attrs['study']}{'' if weights is None else ', by their weights'}.",
        outputs and f"Of these, the source has as outputs: {', '.join(outputs)}.",
        carried and f"Fixed as in the source: {', '.join(carried)}.",
        summary.get("failed") and lead == ("member",) and "Its failed members are left out.",
    ]
    labels = {n: [ensemble[n].attrs[key] for key in ("units", "long_name")] for n in names}
    warnings = [_KEY + doubt for doubt in _doubts(result, names, effective)]
    warnings += [text for text in summary["warnings"] if text.startswith(_KEY)]  # of its source
    note = _KEY + " ".join(filter(None, notes))
    return Draws(columns, weights, labels, carried, len(set(rows)), [note], warnings)


def _identity(value: Any) -> object:
    return value.tobytes() if isinstance(value, np.ndarray) else value


def _ensemble(result: xr.DataTree) -> tuple[xr.Dataset, NDArray[np.bool_], Array | None]:
    """Return the members or draws, which of them may be taken, and the weights of those."""
    if "posterior" in result.children:
        draws = result["posterior"].to_dataset()
        return draws, np.ones(draws.sizes["chain"] * draws.sizes["draw"], bool), None
    if "members" not in result.children:
        raise InputError("this result has no members or draws. Of sites, give RUN/sites/NAME.")
    members = result["members"].to_dataset()
    count = members.sizes["member"]
    used = (members["status"].values == "ok").reshape(count, -1).all(axis=1)
    if not used.any():
        raise InputError("the source has no member without a failed or missing call.")
    if not is_weighed(result.attrs):
        return members, used, None
    weights = members["weight"].values.reshape(count, -1)
    if not np.allclose(weights, weights[:, :1], rtol=1e-6, atol=1e-12):
        raise InputError(
            f"the members weigh differently under each {members['weight'].dims[1]}, "
            "so they are no one posterior. Weigh a sweep that has one value."
        )
    used &= weights[:, 0] > 0
    members = members.drop_vars("weight")
    members = members.rename({"weight_": "weight"} if "weight_" in members else {})
    return members, used, weights[used, 0]


def _values(
    ensemble: xr.Dataset, name: str, rank: int, used: NDArray[np.bool_], job: Mapping[str, Any]
) -> NDArray[Any]:
    """Return a row for each draw that is `used`, in the type that the source's calls got."""
    array, sweep = ensemble[name], job.get("sweep", {})
    if crossed := sweep.get("cross", {}).keys() & {*array.dims}:
        raise InputError(f"the source has {name} for each {min(crossed)}. Give it a value here.")
    if array.dtype.kind in "MmO":
        raise InputError(
            f"{name} holds dates or durations, which cannot be drawn. Give it a value."
        )
    values = array.values.reshape(len(used), *array.shape[rank:])[used]
    written = job.get("parameters", {}).get(name)
    prior = distributions_of({"parameters": {name: written}}).get(name)
    first = choice.options[0] if prior and isinstance(choice := element_of(prior), Choice) else None
    if values.dtype.kind == "T":
        if type(first) is int or sweep.get("columns", {}).get(name) == "int":  # too long for NumPy
            return exact_array(list(map(json.loads, values.tolist())))
        return np.array(values.tolist(), dtype=str)
    if rank == 1 or first is None:
        return values.astype(float) if values.dtype.kind == "f" else values
    assert isinstance(choice, Choice)  # of which chains store a number, or the index of a text
    if isinstance(first, str):
        return np.array(choice.options)[values.astype(int)]
    return values.astype(np.array(choice.extremes()).dtype)


def _doubts(result: xr.DataTree, names: Collection[str], effective: float) -> Iterator[str]:
    summary = result.attrs["summary"]
    if not summary["complete"]:
        yield "the source is unfinished, so its draws may not be those that it ends with."
    if not summary.get("converged", True):
        yield "the source has not converged, so its draws may not be of the posterior."
    if summary.get("fits") is False:
        yield "the source's model does not suit its data, so its draws may be too sure."
    if effective < FEWEST_EFFECTIVE:
        yield (
            f"the source is worth only {int(effective * 10) / 10:g} effective members. Under "
            f"{FEWEST_EFFECTIVE}, no interval here can be trusted, however many members there are."
        )
    spread = result["spread"].variables if "spread" in result.children else ()
    if narrow := [
        n for n in names if n in spread or "total_sd" in summary["quantities"].get(n, ())
    ]:
        yield (
            f"the source's intervals of {', '.join(narrow)} include errors that its members lack, "
            "so those here are too narrow."
        )
