"""The logger, the progress bar, and the formatting of numbers for the screen and the report."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from firnfleet.ensemble.execution.plans import Progress

log = logging.getLogger("firnfleet")

_SECONDS_BETWEEN_LINES = 15.0


class _StandardError(logging.Handler):
    """Writes to whatever `sys.stderr` is now, so that lines appear above a live progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        clock = "" if sys.stderr.isatty() else time.strftime("%H:%M:%S ")
        level = "Warning: " if record.levelno >= logging.WARNING else ""
        print(f"{clock}{level}{record.getMessage()}", file=sys.stderr, flush=True)


log.addHandler(_StandardError())
log.propagate = False
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


def diagnostics_text(max_r_hat: float | None, min_ess: float | None) -> str:
    """Format the largest R-hat and the smallest effective sample size."""
    if max_r_hat is None or min_ess is None:
        return "R-hat and ESS undefined (too few draws, or chains that never move)"
    return f"R-hat {max_r_hat:.4f}, ESS {min_ess:.0f}"


def usage_text(usage: Mapping[str, Any]) -> str:
    """Format the `usage` of a summary as a sentence."""
    hours = usage["cpu_hours"]
    text = f"Used {hours:.{max(0, 1 - math.floor(math.log10(hours or 1)))}f} CPU hours"
    if usage["model_share"] is not None:
        text += f", {100 * usage['model_share']:.0f} % of them in the model"
    if usage["peak_memory_bytes"]:
        text += f", and at most {usage['peak_memory_bytes'] / 2**20:.0f} MiB a worker"
    return f"{text}."


def name_some(items: Sequence[object], most: int = 4) -> str:
    """Name the first few items, and count the rest."""
    rest = f"; and {len(items) - most} more" if len(items) > most else ""
    return "; ".join(map(str, items[:most])) + rest


def rounded(mean: float | None, sd: float | None) -> tuple[str, str]:
    """Format a mean and its s.d., with two significant figures in the s.d."""
    if mean is None:
        return "undefined", ""
    if not mean or not sd:
        return f"{mean:.5g}", "" if sd is None else f"{sd:.2g}"
    figures = 2 + math.floor(math.log10(abs(mean))) - math.floor(math.log10(sd))
    if 1e-5 < sd < 1e7:
        decimals = max(0, 1 - math.floor(math.log10(sd)))
        return f"{mean:z.{decimals}f}", f"{sd:.{decimals}f}"
    return f"{mean:.{min(max(figures, 2), 12)}g}", f"{sd:.2g}"


def rounded_quantity(quantity: Mapping[str, Any]) -> tuple[str, str]:
    """Format the mean and the whole s.d. of a quantity of a summary."""
    mean = float(quantity["infinite_mean"]) if "infinite_mean" in quantity else quantity["mean"]
    return rounded(mean, quantity.get("total_sd") or quantity["sd"])


def has_spread(quantity: Mapping[str, Any]) -> bool:
    """Say whether a quantity of a summary varies: its s.d. is positive, or is not finite."""
    return quantity.get("count", 0) > 1 if quantity["sd"] is None else quantity["sd"] > 0


def ensemble_size(summary: Mapping[str, Any]) -> int:
    """Return how many members a result has, or how many draws in all its chains."""
    if "sites" in summary:
        return sum(
            ensemble_size(site) for site in summary["sites"].values() if "quantities" in site
        )
    return summary["members"] if "members" in summary else summary["chains"] * summary["draws"]


def counts_to_show(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return how many members or draws each scalar covers, or nothing if each covers all."""
    size, quantities = ensemble_size(summary), summary["quantities"]
    counts = {name: found["count"] for name, found in quantities.items() if "count" in found}
    if all(count == size for count in counts.values()):
        return {}
    return {name: str(count) for name, count in counts.items()}


def probabilities_text(probabilities: dict[str, float], most: int = 8) -> str:
    """List the options of a choice, the likeliest first."""
    ranked = sorted(probabilities.items(), key=lambda pair: -pair[1])
    return name_some([f"{option}: {share:.3f}" for option, share in ranked], most)


@contextmanager
def watching(unit: str) -> Iterator[Callable[[Progress], None]]:
    """Give a function that shows progress: as a bar on a terminal, and otherwise as lines."""
    if not sys.stderr.isatty() or not log.isEnabledFor(logging.INFO):
        yield _ProgressLines(unit).show
        return
    from rich import console, progress

    columns = (
        progress.TextColumn(unit),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=screen, refresh_per_second=4, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda now: bar.update(
            task, completed=now.done, total=now.total, description=_remark(now)
        )


class _ProgressLines:
    """Logs progress as lines: every 15 s, and at each check, the first failure and the end."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._shown: Progress | None = None
        self._when = -_SECONDS_BETWEEN_LINES

    def show(self, now: Progress) -> None:
        checked = self._shown is not None and now.convergence != self._shown.convergence
        due = time.monotonic() - self._when > _SECONDS_BETWEEN_LINES
        first_failure = now.failed and not (self._shown and self._shown.failed)
        if now != self._shown and (due or checked or first_failure or now.done == now.total):
            log.info("%s", f"{now.done} of {now.total} {self._unit}. {_remark(now)}".strip())
            self._shown, self._when = now, time.monotonic()


def _remark(now: Progress) -> str:
    if status := now.convergence:
        return f"At {status.draws} draws: {diagnostics_text(status.max_r_hat, status.min_ess)}"
    return f"{now.failed} failed" if now.failed else ""
