"""Merging one run into its own directory: the result, `summary.json` and the report."""

from typing import Any

from firnfleet.ensemble.errors import RunError, tolerate
from firnfleet.ensemble.execution.convergence import ConvergenceStatus
from firnfleet.ensemble.execution.workdirs import clear_running
from firnfleet.ensemble.storage.ownership import remove_ours
from firnfleet.jobs.runs.assembly import Merge, assemble
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.ensembles import WHOLE
from firnfleet.jobs.runs.report_files import adopt_unlisted
from firnfleet.jobs.terminal.messages import log


def merge_in_place(run: RunDirectory, how: Merge, *, report: bool) -> dict[str, Any]:
    """Replace the run's result and all that is made from it. Return the summary."""
    summary = assemble([run], run.result, how)
    run.write_summary(summary)
    if summary["complete"]:
        clear_running(run.work)
    if how.trim == WHOLE and run.lengths and not run.lengths.until:  # no monitor checks these
        keys = ("chains", "draws", "max_r_hat", "min_ess", "converged")
        ConvergenceStatus(*(summary[key] for key in keys)).save(run.convergence_file)
    if not (report and _try_report(run)):
        adopt_unlisted(run.report)
        remove_ours(run.report)  # it shows an earlier result
    return summary


def _try_report(run: RunDirectory) -> bool:
    """Say whether the report was written. The result is safe by now, so a fault is no failure."""
    from firnfleet.jobs.runs.report import write_report

    try:
        write_report(run.result, run.report)
    except RunError:
        raise
    except Exception as error:
        log.warning("The report could not be written: %s", tolerate(error))
        return False
    return True
