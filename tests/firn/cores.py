"""What the tests and the benchmarks of the firn study share."""

import tempfile

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr
import zarr

from firnfleet.ensemble.merging.statistics import STATISTICS, describe_columns
from firnfleet.ensemble.merging.writer import put
from firnfleet.jobs.runs.prior_checks import check_priors
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.change import with_changes
from firnfleet.jobs.studies.firn.core import Series
from firnfleet.jobs.studies.firn.sample import THICKNESS, true_core

HISTORIES = ("temperature", "accumulation", "thinning")
FITTED = ("delta_age", "diffusion_length", "layer_thickness")


def write_job(folder, tables, parameters=None, **sections):
    """Write a firn job. Each table is a dict of columns, or the path of a result."""
    data = {}
    for name, columns in tables.items():
        if isinstance(columns, dict):
            pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
            units = {role: "yr BP" for role in ("age", "gas_age") if role in columns}
            data[name] = {"file": f"{name}.csv", "units": units}
        else:
            data[name] = {"file": str(columns)}
    parameters = {"thickness": THICKNESS} | (parameters or {})
    job = {"study": "firn", "data": data, "parameters": parameters} | sections
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def study_of(folder, tables, parameters=None, **sections):
    return load_study(write_job(folder, tables, parameters, **sections))


def observations(age, error=0.02):
    """Return the synthetic core's observations, without noise."""
    truth = true_core(np.asarray(age, float))
    columns = {name: truth[name] for name in ("age", "depth", *FITTED)}
    return columns | {f"{name}_sd": error * truth[name] for name in FITTED}


def run_chains(posterior, draws, *, chains=1, warmup=50, thin=1, seed=0):
    """Return each quantity along (chain, draw, ...), with no runner and no store."""
    target, sampler = posterior.target, posterior.sampler
    kept = []
    for chain in range(chains):
        rng = np.random.default_rng([seed, chain])
        state = sampler.start(target, rng)
        for index in range((warmup + draws) * thin):
            state, statistics = sampler.step(target, state, rng, index, warmup * thin)
            if index >= warmup * thin and index % thin == 0:
                kept.append({**posterior.quantities(state.position, rng), **statistics})
    return {
        name: np.reshape([each[name] for each in kept], (chains, draws, *np.shape(first)))
        for name, first in kept[0].items()
    }


def result_of(study, draws):
    """Return what a study's conclusions need of a result, from arrays along (chain, draw, ...)."""
    kept = {
        name: (study.variables[name].dims, draws[name]) for name in study.variables if name in draws
    }
    pooled = {name: (dims, np.concatenate(each)) for name, (dims, each) in kept.items()}
    summary = {
        name: (("statistic", *dims), describe_columns(each))
        for name, (dims, each) in pooled.items()
    }
    groups = {"summary": xr.Dataset(summary, {"statistic": list(STATISTICS)})}
    if study.job.chains:
        groups["posterior"] = xr.Dataset(
            {n: (("chain", "draw", *d), v) for n, (d, v) in kept.items()}
        )
    else:
        groups["members"] = xr.Dataset({n: (("member", *d), v) for n, (d, v) in pooled.items()})
        groups["members"]["status"] = "member", ["ok"] * groups["members"].sizes["member"]
    return xr.DataTree.from_dict(groups)


def postprocess(study, draws=None):
    """Return a study's conclusions from draws, or else from its mode."""
    if draws is None:
        mode = with_changes(study, study.member)(study.settings, np.random.default_rng(0))
        draws = {name: np.array([[values]]) for name, values in mode.items()}
    return study.postprocess(result_of(study, draws))


def prior_findings(study, derived):
    """Return what merging would say of the priors of a run without chains."""
    with tempfile.TemporaryDirectory() as folder:
        root = zarr.create_group(folder)
        summary = root.create_group("summary")
        for name in study.prior_marginals():
            put(summary, name, derived.groups["approximation"][name])
        return check_priors(root, study, derived.approximate_draws)


def prior_covariance(prior):
    """Return that of the histories, with their trends."""
    return np.linalg.inv(prior.precision.toarray()) + prior.basis @ prior.basis.T


def prior_draws(prior, count, rng):
    """Return draws of the interleaved histories."""
    return rng.multivariate_normal(prior.mean, prior_covariance(prior), count, method="cholesky")


def coverage(study, cores, draws=99, seed=0):
    """Return the share of true values inside their 90 % intervals, along (core, history).

    Each core's truth is drawn from the study's prior, and observed with the study's errors. The
    truth's rank among `draws` takes one more value than that, which should be a multiple of 20.
    """
    rng = np.random.default_rng(seed)
    unknowns, model = study.central.unknowns, study.central.model
    noise = {"gaussian": rng.normal, "laplace": lambda mean, sd: rng.laplace(mean, sd / 2**0.5)}
    stated, covered = dict(study.fitted), []
    for core in range(cores):
        scores = rng.standard_normal(len(unknowns.scalars))
        position = np.append(prior_draws(unknowns.prior, 1, rng)[0], scores)
        histories, predicted = unknowns.split(position)[0], model.predict(unknowns.values(position))
        study.fitted = {
            name: Series(noise[study.settings.errors](predicted[name], sd), sd)
            for name, (_, sd) in stated.items()
        }
        study.central = study.problem(study.settings)
        vars(study).pop("modes", None)
        found = run_chains(study.posterior("split"), draws, seed=core)
        truths = zip(HISTORIES, (histories[0], *np.exp(histories[1:3])), strict=True)
        ranks = [np.mean(found[name][0] < truth, axis=0) for name, truth in truths]
        covered.append(np.mean(np.abs(np.array(ranks) - 0.5) < 0.45, axis=1))
    study.fitted = stated
    return np.array(covered)


def south_pole_files(shared, folder):
    """Write the job that builds the South Pole observations from the authors' separate files."""
    data = shared / "firn/data"
    job = {
        "study": "firn",
        "data": {
            "timescale": {
                "file": str(data / "SP19_Depth_Age.csv"),
                "columns": {"depth": 1, "age": 2, "ice_depth": 9},
            },
            "delta_age": {
                "file": str(data / "depth_Dage_Dageunc_101520.txt"),
                "columns": {"depth": 1, "delta_age": 2, "delta_age_2sd": 3},
            },
            "diffusion_length": {
                "file": str(next(data.glob("SPC_sigmaFINAL*"))),
                "columns": {
                    "depth": 1,
                    "age": 2,
                    "diffusion_length": 3,
                    "diffusion_length_upper": 4,
                    "diffusion_length_lower": 5,
                },
                "units": {"age": "yr BP"},
            },
            "nitrogen": {
                "file": str(data / "spc14_d15n_ties.csv"),
                "columns": {"depth": "depth_m", "gas_age": 3, "d15N": "d15N_grav_permil"},
                "units": {"gas_age": "yr BP"},
            },
        },
        "parameters": {
            "thickness": 2665,
            "age_range": [0, 53000],
            "layer_thickness_error": [[12000, 0.015], [15000, 0.05]],
        },
        "chains": {"until": {}},
        "change": {"earlier": [19500, 22500], "later": [500, 2500]},
    }
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def warming(age, temperature):
    """Return the paper's measure: 0.5 to 2.5 ka less 19.5 to 22.5 ka."""
    later, earlier = (age >= 500) & (age <= 2500), (age >= 19500) & (age <= 22500)
    return temperature[..., later].mean(-1) - temperature[..., earlier].mean(-1)
