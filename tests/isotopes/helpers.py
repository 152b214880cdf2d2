"""What the tests of the isotope model share."""

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

import firnfleet
from firnfleet.jobs.studies.catalogue import load_study, study_class
from firnfleet.jobs.studies.change import with_changes
from firnfleet.physics.isotopes.distillation import distil
from firnfleet.physics.isotopes.model import Model
from firnfleet.physics.isotopes.notation import Composition

BASE = Model()


def reference(shared, name):
    return pd.read_csv(shared / "isotopes" / f"{name}.csv", comment="#")


def forward(sources, sites, model=BASE):
    """Return the precipitation of each pair of temperatures, by a path of its own."""
    ends = [
        distil(model, np.array([source], float), site, oxygen_17=True).precipitation[-1, 0]
        for source, site in np.broadcast(sources, sites)
    ]
    return Composition(*np.array([[end.oxygen, end.deuterium, end.oxygen_17] for end in ends]).T)


def write_job(folder, study, data=None, **keys):
    """Write a job. Each of `data` is a dict of columns, or the keys of a table with its `file`."""
    tables = {}
    for name, columns in (data or {}).items():
        if "file" in columns:
            tables[name] = {**columns, "file": str(columns["file"])}
            continue
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
        tables[name] = {
            "file": f"{name}.csv",
            "units": {"age": "yr BP"} if "age" in columns else {},
        }
    path = folder / "job.toml"
    path.write_text(tomli_w.dumps({"study": study, "data": tables, **keys}), encoding="utf-8")
    return path


def build(folder, study, data=None, **keys):
    return load_study(write_job(folder, study, data, **keys))


def antarctic(folder, data, parameters=None, **keys):
    """Build an `isotopes` study of southern cores, whose ocean is today's unless it is given."""
    known = {"hemisphere": "south", "seawater_corrected": "seawater" not in data}
    return build(folder, "isotopes", data, parameters=known | (parameters or {}), **keys)


def single(study, seed=0, **values):
    """Run one member in this process."""
    return study.member(study.vary(values), np.random.default_rng(seed))


def run(job, out, overrides=()):
    """Return the summary and the result of a whole run."""
    summary = firnfleet.run(job, out, backend="serial", overrides=list(overrides), report=False)
    return summary, xr.open_datatree(out / "result.zarr", engine="zarr")


def sweep_here(study, **varied):
    """Return a study's derived results and result for the given members, without a worker."""
    rows = [dict(zip(varied, row, strict=True)) for row in zip(*varied.values(), strict=True)]
    member = with_changes(study, lambda seed, row: single(study, seed, **row))
    outputs = [row | member(seed, row) for seed, row in enumerate(rows or [{}])]

    def array(described, values, *dims):
        attributes = {"units": described.units, "long_name": described.long_name}
        return (*dims, *described.dims), values, attributes

    members = xr.Dataset(
        {
            name: array(variable, [output[name] for output in outputs], "member")
            for name, variable in study.variables.items()
        },
        {name: array(axis, axis.values) for name, axis in study.coordinates.items()},
    )
    mean = members.mean("member", keep_attrs=True)
    sd = members.std("member", ddof=1) if len(outputs) > 1 else np.nan * mean
    members["status"] = "member", ["ok"] * len(outputs)
    groups = {
        "members": members,
        "summary": xr.concat([mean, sd], pd.Index(["mean", "sd"], name="statistic")),
        "observed_data": xr.Dataset({k: array(v, v.values) for k, v in study.observed.items()}),
    }
    result = xr.DataTree.from_dict(groups)
    return study.postprocess(result), result


def record(ages, sources, sites, model=BASE):
    """Return the columns of a synthetic core."""
    snow = forward(sources, sites, model)
    return {"age": ages, "d18O": snow.d18O, "dD": snow.dD}


def figure_names(study, result):
    return [figure.name for figure in study_class(study).figures(result)]
