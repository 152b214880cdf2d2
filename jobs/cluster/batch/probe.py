"""What `doctor`'s job finds out on a compute node."""

import json
import socket
from collections.abc import Callable
from pathlib import Path

from firnfleet.ensemble.execution.usage import package_versions
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.jobs.cluster.site import read_site
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, this_job
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.runs.directory import RunDirectory

FINDINGS = "findings.json"


def probe(run: Path) -> None:
    """Leave this node's findings in the run. That they arrive shows that its folder is shared."""
    request = Request.of(RunDirectory.open(run), read_site(run / "slurm/site.toml"), 1, "1m")

    def requeue() -> None:
        if Controller().field(this_job(), "Requeue") == "0":
            raise SlurmError("The job may not be requeued.")

    findings = {
        "node": socket.gethostname(),
        "versions": package_versions(),
        "sbatch": _error_of(lambda: request.controller.call(request.probe().trial())),
        "requeue": _error_of(requeue),
    }
    write_file(run / FINDINGS, json.dumps(findings).encode())


def _error_of(action: Callable[[], object]) -> str | None:
    try:
        action()
    except SlurmError as error:
        return str(error)
    return None
