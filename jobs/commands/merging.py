"""`firnfleet merge`."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from ensemble.convergence import Verdict
from ensemble.durable import make_directory
from ensemble.errors import InputError, RunError, describe
from jobs.assembly import Trim, assemble
from jobs.messages import log
from jobs.results import is_result
from jobs.run_directory import RunDirectory


def merge(
    runs: str | Path | Iterable[str | Path],
    out: str | Path | None = None,
    *,
    burn: int = 0,
    thin: int = 1,
    drop_chains: Collection[int] = (),
    report: bool = True,
) -> dict[str, Any]:
    """Merge runs, finished or not, into the Zarr store `out`, and return the summary.

    Of each chain, the first `burn` draws are left out and every `thin`-th is kept. Chains are
    numbered through the runs in order. A single run with no `out` is merged into its own
    `result.zarr`, with `summary.json` and, if `report` is true, `report.html`.
    """
    paths = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
    opened = [RunDirectory.open(path) for path in paths]
    if not opened or (out is None and len(opened) > 1):
        raise InputError("Give one run directory, or several and --out RESULT.zarr.")
    if burn < 0 or thin < 1:
        raise InputError("--burn must be 0 or more, and --thin 1 or more.")
    if not opened[0].lengths and (burn or thin > 1 or drop_chains):
        raise InputError("--burn, --thin and --drop-chain are for chains, and this run is a sweep.")
    result = opened[0].result if out is None else Path(out).resolve()
    own = result.resolve() == opened[0].result.resolve() and len(opened) == 1
    if not own and result.exists() and not is_result(result):
        raise InputError(f"--out: {out} exists and is not a result. Give another name.")

    make_directory(result.parent)
    summary = assemble(opened, result, Trim(burn, thin, tuple(drop_chains)))
    if own:
        _record(opened[0], summary, whole=not (burn or thin > 1 or drop_chains))
        if not (report and _write_report(result)):
            (opened[0].path / "report.html").unlink(missing_ok=True)  # it shows an earlier result
    return summary


def _record(run: RunDirectory, summary: dict[str, Any], *, whole: bool) -> None:
    """Write `summary.json`, and the verdict on chains of fixed length, which have no judge."""
    run.write_summary(summary)
    if whole and run.lengths and not run.lengths.until:
        keys = ("chains", "draws", "max_r_hat", "min_ess", "converged")
        Verdict(*(summary[key] for key in keys)).save(run.verdict_file)


def _write_report(result: Path) -> bool:
    """Say whether the report was written. The result is safe by now, so a fault is no failure."""
    from jobs.commands.reporting import report

    try:
        report(result)
    except RunError:
        raise
    except Exception as error:
        log.warning("The report could not be written: %s", describe(error))
        return False
    return True
