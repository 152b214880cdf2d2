"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

JobFile = Annotated[Path, Argument(metavar="JOB", help="The job file.")]
Run = Annotated[Path, Argument(help="The run directory.")]
SiteFile = Annotated[Path | None, Option(metavar="FILE", help="The cluster's settings.")]
RunOut = Annotated[Path, Option("--out", metavar="RUN", help="The run directory.")]
Result = Annotated[Path, Argument(metavar="RESULT", help="A result.zarr, or a run directory.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the job, as in seed=2."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Report = Annotated[bool, Option(help="Write report.html and the figures.")]
Merge = Annotated[bool, Option(help="Merge when all is computed.")]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Run failed members again.")]
AcceptEdits = Annotated[
    bool, Option("--accept-edits", help="Resume with your edited model, and record the edit.")
]
Cores = Annotated[int | None, Option("--workers", help="Default: all allowed cores.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask scheduler.")]
