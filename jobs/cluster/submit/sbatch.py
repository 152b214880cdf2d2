"""The sbatch commands of each mode."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import tomli_w

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.execution.launchers import is_srun
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import write_ours
from firnfleet.jobs.cluster.limits import format_limit, parse_limit, signal_seconds
from firnfleet.jobs.cluster.record import MERGE, MODES, WORKER, JobRecord
from firnfleet.jobs.cluster.retries import WORKERS
from firnfleet.jobs.cluster.site import Site, last_value
from firnfleet.jobs.cluster.slurm import Controller
from firnfleet.jobs.cluster.submit.batches import Batch
from firnfleet.jobs.runs.computing import HELPING
from firnfleet.jobs.runs.sites.directory import AnyRun, SiteRuns

_DEFAULT_WORKERS = 8
_DEFAULT_TIME = "1h"
_MERGE_MINUTES, _DRIVER_MINUTES = 15, 24 * 60


@dataclass(frozen=True)
class Request:
    """What a run asks of the cluster. `minutes` is the time limit of a job that computes.

    Without `has_merge_job`, an MPI job or a Dask driver merges by itself. `timeout` is the seconds
    for which a call to SLURM is retried.
    """

    run: AnyRun
    site: Site
    workers: int
    minutes: int
    mode: str = "array"
    retry_failed: bool = False
    report: bool = True
    has_merge_job: bool = True
    timeout: float = 60.0

    @classmethod
    def of(
        cls, run: AnyRun, site: Site, workers: int | None, time: str | None, **others: Any
    ) -> Self:
        """Fill in the defaults, and ask for no more workers than can be kept busy."""
        if workers is not None and workers < 1:
            raise InputError("--workers must be 1 or more.")
        workers = workers or (
            run.lengths.count
            if run.lengths and not run.lengths.particles
            else max(_DEFAULT_WORKERS, site.workers_per_job or 1)
        )
        if isinstance(run, SiteRuns) and others.get("mode", "array") == "array":
            workers = min(workers, len(run.sites) * (site.workers_per_job or 1))  # whole sites
        minutes = parse_limit(_DEFAULT_TIME if time is None else str(time), "--time")
        return cls(run, site, min(workers, run.width), minutes, **others)

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            advice = nearest(self.mode, MODES)
            raise InputError(f"--mode: there is none named '{self.mode}'. {advice}")
        if self.run.resources.gpus and Batch("", "", self.site.options, [], {}).gpus:
            raise InputError(
                "resources.gpus and the site file's `options` both ask for GPUs. Remove them from "
                "`options`. For a kind of GPU, set gpu_type."
            )

    def with_site(self, **keys: object) -> Self:
        """Return the request with other values of these keys of the site file."""
        return replace(self, site=self.site.model_copy(update=keys))

    def of_one_job(self, workers: int) -> Self:
        """Return the request for a single job of this many workers."""
        return replace(self.with_site(workers_per_job=workers), workers=workers)

    @property
    def record(self) -> JobRecord:
        return JobRecord(self.run.path)

    @property
    def controller(self) -> Controller:
        return Controller(self.site.clusters, self.timeout)

    @property
    def site_file(self) -> Path:
        """The run's copy of the site file, for the jobs that submit others."""
        return self.record.folder / "site.toml"

    @property
    def jobs(self) -> int:
        """How many array tasks, or jobs of Dask workers, hold the workers."""
        return math.ceil(self.workers / (self.site.workers_per_job or 1))

    @property
    def job_workers(self) -> int:
        """How many workers each of those has."""
        return math.ceil(self.workers / self.jobs)

    @property
    def shares(self) -> int:
        """Into how many shares the run is divided."""
        return self.jobs if self.mode == "array" else 1

    @property
    def merge_minutes(self) -> int:
        return self._limit(self.site.merge_time or self.site.driver_time, _MERGE_MINUTES)

    @property
    def driver_minutes(self) -> int:
        return self._limit(self.site.driver_time, _DRIVER_MINUTES)

    def prepare(self) -> None:
        """Write the copy of the site file, and the number of shares, into the run directory."""
        make_directory(self.record.folder)
        keys = self.site.model_dump(exclude_defaults=True)
        write_ours(self.site_file, tomli_w.dumps(keys).encode(), mode=0o600)  # may hold secrets
        if self.mode == "array":
            self.run.note_shares(self.shares)

    def key_file(self, driver: str) -> Path:
        """Return where the Dask driver with this job id leaves its address and key."""
        return self.record.folder / f"dask-{driver}.key"

    def work(self, shares: Sequence[int]) -> Batch:
        """Return the job that computes these shares: an array, all MPI ranks, or a Dask driver."""
        arguments = [self.run.job_file, self.run.path, *self._retry_flag()]
        if self.mode == "array":
            most = f"%{self.site.max_running_tasks}" if self.site.max_running_tasks else ""
            options = [f"--array={_ranges(shares)}{most}"]
            return self._batch("array", options, self.minutes, arguments, shares)
        arguments += ["--no-merge"] if self.has_merge_job else self._report_flag()
        if self.mode == "mpi":
            return self._batch("mpi", [], self.minutes, arguments)
        return self._batch("dask", [], self.driver_minutes, [*arguments, *self._resubmit_flags()])

    def merge(self, work: str, clusters: str | None = None) -> Batch:
        """Return the merge that follows the job with this id, however that ends."""
        options = [f"--dependency=afterany:{work}"]
        if clusters:
            options.append(f"--clusters={clusters}")
        arguments = [
            self.run.path,
            f"--after={work}",
            f"--mode={self.mode}",
            *self._resubmit_flags(),
        ]
        arguments += self._retry_flag() + self._report_flag()
        return self._batch(MERGE, options, self.merge_minutes, arguments)

    def dask_worker(self, driver: str) -> Batch:
        """Return one job of workers for the driver with this job id."""
        return self._batch(WORKER, [], self.minutes, [self.key_file(driver)])

    def computing_job(self) -> Batch:
        """Return one of the jobs in which the model runs."""
        return self.dask_worker("0") if self.mode == "dask" else self.work([1])

    def probe(self) -> Batch:
        """Return the job by which `doctor` looks at a compute node."""
        return self._batch("doctor", [], self.minutes, [self.run.path])

    def _batch(
        self,
        kind: str,
        options: Sequence[str],
        minutes: int,
        arguments: Sequence[object],
        tasks: Sequence[int] = (),
    ) -> Batch:
        site, record = self.site, self.record
        variables = {"FIRNFLEET_PYTHON": sys.executable, **site.variables}
        time = f"--time={format_limit(minutes)}"
        size_key, common = "merge_cpus", site.sbatch_options_without_gpus
        if kind in ("array", "mpi", WORKER):
            workers = self.workers if kind == "mpi" else self.job_workers
            options, common = [*options, *self._room_for(workers, kind)], self._computing_options()
            size_key = "--workers" if kind == "mpi" else "workers_per_job"
            size_key = size_key if workers > 1 else "[resources]"
            if kind != "mpi" or self._uses_steps:
                variables[WORKERS] = str(workers)
        if kind == MERGE:
            options = [time, *site.sbatch_options_of_merge, *options]
        else:
            warning = site.warning_seconds or signal_seconds(60 * self.minutes)
            options = [*options, time, f"--signal=B:USR1@{warning}", *common]
            variables |= {"FIRNFLEET_WARNING_TIME": str(warning)} if site.warning_time else {}
        variables |= {"FIRNFLEET_SHARES": str(self.shares)} if tasks else {}
        # Work stealing needs retries: a killed task leaves a gap in the share that it stole from.
        is_sweep = not isinstance(self.run, SiteRuns) and "chains" not in self.run.job
        may_help = is_sweep and not self.run.restarts and site.max_retries != 0
        if len(tasks) == self.shares > 1 and may_help:
            variables[HELPING] = "1"
        name = record.worker_name if kind == WORKER else record.name
        options = [
            _export(last_value(options, "export"), variables),
            *(option for option in options if not option.startswith("--export=")),
            f"--job-name={name}",
            f"--output={_log_pattern(record.folder, kind, '%A_%a' if tasks else '%j')}",
        ]
        return Batch(kind, name, options, list(map(str, arguments)), variables, tasks, size_key)

    @property
    def _uses_steps(self) -> bool:
        return self.run.resources.ranks > 1 and is_srun(self.site.launcher)

    def _room_for(self, workers: int, kind: str) -> list[str]:
        """Return the options that give these workers their CPUs and GPUs.

        Calls that are job steps may lie anywhere. Any other call is on the node of its worker.
        """
        needs, gpus = self.run.resources, ("gpus", workers * self.run.resources.gpus)
        if self._uses_steps:
            options = [f"--ntasks={workers * needs.ranks}", f"--cpus-per-task={needs.threads}"]
        elif kind == "mpi":
            options, gpus = [f"--ntasks={workers}"], ("gpus-per-task", needs.gpus)
            options += [f"--cpus-per-task={needs.cores}"] if needs.cores > 1 else []
        else:
            options = [f"--cpus-per-task={workers * needs.cores}"]
        return [*options, self.site.gpu_option(*gpus)] if needs.gpus else options

    def _computing_options(self) -> list[str]:
        """Return the site's options, in which the job's own memory replaces any other."""
        if not (memory := self.run.resources.memory_per_core):
            return self.site.sbatch_options
        others = (o for o in self.site.sbatch_options if not o.startswith(("--mem=", "--mem-per-")))
        return [f"--mem-per-cpu={memory}M", *others]

    def _limit(self, chosen: str | None, default: int) -> int:
        return parse_limit(chosen, "") if chosen else max(default, self.minutes)

    def _resubmit_flags(self) -> list[str]:
        """Return the flags with which a job can submit further jobs like these."""
        time = format_limit(self.minutes)
        return [f"--workers={self.workers}", f"--time={time}", f"--site={self.site_file}"]

    def _retry_flag(self) -> list[str]:
        return ["--retry-failed"] if self.retry_failed else []

    def _report_flag(self) -> list[str]:
        return [] if self.report else ["--no-report"]


def _export(wanted: str | None, variables: dict[str, str]) -> str:
    """Return an `--export` that passes on our variables, whatever else the site wants left out."""
    items = [item for item in (wanted or "ALL").split(",") if item.upper() not in ("NONE", "NIL")]
    return f"--export={','.join(items if 'ALL' in map(str.upper, items) else [*variables, *items])}"


def _ranges(tasks: Sequence[int]) -> str:
    """Write numbers in order as `--array` takes them: 1-3,7-7."""
    held = set(tasks)
    firsts, lasts = ([task for task in tasks if task + step not in held] for step in (-1, 1))
    return ",".join(f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True))


def _log_pattern(folder: Path, kind: str, job: str) -> str:
    """Write a log's path for `--output`, in which `%` and the backslash have meanings."""
    if "\\" in str(folder):  # SLURM then fills in nothing, so the jobs of a kind share a log
        return str(folder / f"{kind}.log").replace("\\", "\\\\")
    return f"{str(folder).replace('%', '%%')}/{kind}-{job}.log"
