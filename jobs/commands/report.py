"""`firnfleet report`."""

from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.targets import check_target_of_result
from firnfleet.jobs.results.opening import find_result
from firnfleet.jobs.runs.directory import REPORT
from firnfleet.jobs.runs.report import write_report


def report(result: str | Path, out: str | Path | None = None) -> Path:
    """Write the report of a result, or of a run directory, and return the path of the page.

    The page is `out`, or else `report.html` beside the result. The figures are also saved beside
    it as PNG and PDF: in `figures/`, or in `NAME-figures/` for a page named `NAME.html`.
    """
    store = find_result(result)  # if that is a link, the page lies beside the link
    folder = store.parent.resolve() if store.is_symlink() else store.resolve().parent
    page = folder / REPORT if out is None else Path(out)
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"--out: cannot write a report to {page}. Name a file ending in .html.")
    check_target_of_result(page, result)
    write_report(result, page)
    return page
