"""`firnfleet merge`."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.backends.choice import choose_backend
from firnfleet.ensemble.merging.executors import Parallelism
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import is_empty
from firnfleet.jobs.commands.targets import check_target
from firnfleet.jobs.results.files import is_result
from firnfleet.jobs.runs.assembly import Merge, assemble
from firnfleet.jobs.runs.chain_choice import WHOLE, Trim
from firnfleet.jobs.runs.merged_run import MergedRun, open_source
from firnfleet.jobs.runs.merging import merge_in_place
from firnfleet.jobs.runs.sites.directory import SiteRuns, open_run, sites_manifest
from firnfleet.jobs.runs.sites.merging import merge_sites


def merge(
    runs: str | Path | Iterable[str | Path],
    out: str | Path | None = None,
    *,
    burn: int = 0,
    thin: int = 1,
    drop_chains: Collection[int] = (),
    report: bool = True,
    force: bool = False,
    accept_edits: bool = False,
    backend: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Merge runs, finished or not, into the Zarr store `out`, and return the summary.

    Of each chain, the first `burn` draws are left out and every `thin`-th is kept. Chains are
    numbered through the runs in order. A single run with no `out` is merged into its own
    `result.zarr`, with `summary.json` and, if `report` is true, `report.html`.

    A result of chains may stand for its runs. Runs must have the same priors and data; and the same
    code, apart from comments, docstrings and spacing, unless `accept_edits` is true.

    If the runs have lost parts since a whole result was merged there, that result is kept and
    `RunError` is raised, unless `force` is true.

    The work is shared among this machine's cores, or `workers` of them; or among the workers of a
    Dask `scheduler`; or, with the `backend` `"mpi"`, among all ranks. Each must then call this, and
    ranks other than 0 return an empty dict.
    """
    with choose_backend(backend or ("dask" if scheduler else "local"), workers, scheduler) as fleet:
        if fleet is None:
            return {}
        parallelism = Parallelism(
            fleet.workers, fleet.launch if fleet.remote else None, always=True
        )
        trim = Trim(burn, thin, tuple(drop_chains))
        how = Merge(trim, force, parallelism, accept_edits=accept_edits)
        return _merge(runs, out, how, report)


def _merge(
    runs: str | Path | Iterable[str | Path], out: str | Path | None, how: Merge, report: bool
) -> dict[str, Any]:
    paths = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
    if how.trim.burn < 0 or how.trim.thin < 1:
        raise InputError("--burn must be 0 or more, and --thin 1 or more.")
    if out is None and len(paths) == 1 and sites_manifest(Path(paths[0])):
        sites = open_run(paths[0])
        assert isinstance(sites, SiteRuns)
        return merge_sites(sites, how, report=report)
    opened = [open_source(path) for path in paths]
    results = [run.path for run in opened if isinstance(run, MergedRun)]
    if not opened or (out is None and (results or len(opened) > 1)):
        raise InputError("Give one run directory, or any runs and results and --out RESULT.zarr.")
    if not opened[0].lengths and how.trim != WHOLE:
        raise InputError("--burn, --thin and --drop-chain are for chains, and this run is a sweep.")
    result = opened[0].result if out is None else Path(out).resolve()
    own = result.resolve() == opened[0].result.resolve() and len(opened) == 1
    if out is not None:
        if any(each.resolve().is_relative_to(result) for each in results):
            raise InputError(f"--out: {out} is one of the results to merge. Give another name.")
        check_target(Path(out), [run for run in opened if run.path not in results])
        if result.is_file() or not (is_empty(result) or is_result(result)):
            raise InputError(f"--out: {out} exists and is not a result. Give another name.")

    if own:
        return merge_in_place(opened[0], how, report=report)
    make_directory(result.parent)
    return assemble(opened, result, how)
