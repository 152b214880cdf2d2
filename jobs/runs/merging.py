"""Merging one run into its own directory: the result, `summary.json` and the report."""

from contextlib import suppress
from typing import Any

from firnfleet.ensemble.errors import RunError, tolerate
from firnfleet.ensemble.execution.convergence import ConvergenceStatus
from firnfleet.ensemble.execution.workdirs import clear_running
from firnfleet.ensemble.storage.ownership import remove_ours
from firnfleet.jobs.results.files import has_conclusions, has_lost_files
from firnfleet.jobs.runs.assembly import Merge, assemble
from firnfleet.jobs.runs.chain_choice import WHOLE
from firnfleet.jobs.runs.directory import RunDirectory, RunFolder
from firnfleet.jobs.runs.progress import read_progress
from firnfleet.jobs.runs.report_files import adopt_unlisted
from firnfleet.jobs.runs.stored_result import is_merged, whole_result
from firnfleet.jobs.runs.versions import version_difference
from firnfleet.jobs.terminal.messages import log


def merge_in_place(run: RunDirectory, how: Merge, *, report: bool) -> dict[str, Any]:
    """Replace the run's result and all that is made from it. Return the summary."""
    if kept := _summary_to_keep(run, how):
        if report and not run.report.exists():
            _try_report(run)
        return kept
    summary = assemble([run], run.result, how)
    run.write_summary(summary)
    if summary["complete"]:
        clear_running(run.work)
        with suppress(OSError):
            run.restart_folders.rmdir()
    if how.trim == WHOLE and run.lengths and not run.lengths.until:  # no monitor checks these
        keys = ("chains", "draws", "max_r_hat", "min_ess", "converged")
        ConvergenceStatus(*(summary[key] for key in keys)).save(run.convergence_file)
    renew_report(run, report)
    return summary


def renew_report(run: RunFolder, wanted: bool) -> None:
    """Write the report of a new result, or else remove the report of the earlier one."""
    if not (wanted and _try_report(run)):
        adopt_unlisted(run.report)
        remove_ours(run.report)


def _summary_to_keep(run: RunDirectory, how: Merge) -> dict[str, Any] | None:
    """Return the summary of the run's result, if that is up to date and could not be made again."""
    if how.force or not version_difference(run) or not (whole := whole_result(run.result)):
        return None
    if not has_conclusions(whole) or has_lost_files(run.result):
        return None
    provenance, trim = whole["provenance"], how.trim
    stored = [provenance[key] for key in ("burn", "thin", "dropped_chains")]
    if stored != [trim.burn, trim.thin, sorted(trim.drop_chains)]:
        return None
    sources = [each["created"] for each in provenance["runs"]]
    if sources != [run.manifest.created] or not is_merged(run, read_progress(run)):
        return None
    log.info(
        "%s holds the whole run, and is kept: only firnfleet %s draws its conclusions.",
        run.result,
        run.manifest.release,
    )
    return whole["summary"]


def _try_report(run: RunFolder) -> bool:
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
