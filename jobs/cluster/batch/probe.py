"""The checks that `firnfleet doctor` makes on a compute node."""

import json
import socket
from pathlib import Path

from firnfleet.ensemble.execution.usage import package_versions
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.jobs.cluster.site import read_site
from firnfleet.jobs.cluster.slurm import Controller, SlurmError, this_job
from firnfleet.jobs.cluster.submit.sbatch import Request
from firnfleet.jobs.runs.directory import RunDirectory

FINDINGS = "findings.json"


def probe(run: Path) -> None:
    """Write this node's findings into the run, which also shows that the folder is shared."""
    request = Request.of(RunDirectory.open(run), read_site(run / "slurm/site.toml"), 1, "1m")
    findings: dict[str, object] = {"node": socket.gethostname(), "versions": package_versions()}
    try:
        request.controller.call(request.probe().test_command())
    except SlurmError as error:
        findings["sbatch"] = str(error)
    try:
        if Controller().field(this_job(), "Requeue") == "0":
            findings["requeue"] = "The job may not be requeued."
    except SlurmError as error:
        findings["requeue"] = str(error)
    write_file(run / FINDINGS, json.dumps({"sbatch": None, "requeue": None} | findings).encode())
