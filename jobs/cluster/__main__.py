"""`python -m firnfleet.jobs.cluster`, which the scripts in `slurm/` call."""

import os
from functools import partial

from firnfleet.ensemble.execution.environment import ONE_THREAD
from firnfleet.jobs.cluster.batch.cli import app
from firnfleet.jobs.terminal.exit_status import exiting_on_error
from firnfleet.jobs.terminal.messages import log

if __name__ == "__main__":
    os.environ.update(ONE_THREAD)  # before anything imports NumPy
    with exiting_on_error(partial(log.info, "%s")):
        app(prog_name="python -m firnfleet.jobs.cluster")
