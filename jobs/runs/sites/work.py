"""Building the work of one site, in a worker's child."""

from pathlib import Path

from firnfleet.ensemble.execution.control import Work
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.sites.directory import SITES
from firnfleet.jobs.runs.work import claim_resources, open_with_caller


def open_site_work(path: str, site: str) -> Work:
    """Do as `open_work` for a site of the run at `path`. It shares no GPU or file with others."""
    run = RunDirectory.open(Path(path, SITES, site))
    claim_resources(run, path)
    work, caller = open_with_caller(run)
    if caller.guards:
        caller.guards.files.join(Path(path, "findings"), site)
    return work
