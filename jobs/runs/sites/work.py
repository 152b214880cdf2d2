"""Building the work of one site, in a worker's child."""

from pathlib import Path

from firnfleet.ensemble.execution.control import Work
from firnfleet.ensemble.execution.gpus import claim_gpus
from firnfleet.ensemble.execution.launchers import uses_steps
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.sites.directory import SITES
from firnfleet.jobs.runs.work import open_with_caller


def open_site_work(path: str, site: str) -> Work:
    """Do as `open_work` for a site of the run at `path`. It shares no GPU or file with others."""
    run = RunDirectory.open(Path(path, SITES, site))
    if run.resources.gpus and not uses_steps(run.resources):
        claim_gpus(run.resources.gpus, path)
    work, caller = open_with_caller(run)
    if caller.guards:
        caller.guards.files.join(Path(path, "findings"), site)
    return work
