"""`python -m firnfleet.jobs.cluster`, which the scripts in `slurm/` call."""

import os
import sys
from functools import partial

from firnfleet.ensemble.execution.environment import ONE_THREAD, spare_the_collector
from firnfleet.jobs.terminal.exit_status import exiting_on_error
from firnfleet.jobs.terminal.messages import log


def _dispatch(words: list[str]) -> None:
    """Run a command of `cli`. Every job has a supervisor, which starts twice as fast without it."""
    match words:
        case ["supervise", "--", _, *_] | ["supervise", "--mpi", "--", _, *_]:
            from firnfleet.jobs.cluster.supervisor import supervise

            sys.exit(supervise(words[words.index("--") + 1 :], mpi=words[1] == "--mpi"))
        case _:
            from firnfleet.jobs.cluster.cli import app

            app(words, prog_name="python -m firnfleet.jobs.cluster")


if __name__ == "__main__":
    os.environ.update(ONE_THREAD)  # before anything imports NumPy
    spare_the_collector()
    with exiting_on_error(partial(log.info, "%s")):
        _dispatch(sys.argv[1:])
