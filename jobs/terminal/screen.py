"""The table of results that ends a run."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from firnfleet.jobs.terminal.messages import (
    counts_to_show,
    diagnostics_text,
    probabilities_text,
    rounded_quantity,
    usage_text,
)
from firnfleet.jobs.terminal.verdict import (
    fit_verdict,
    limits_of_convergence,
    site_table,
    work_verdict,
)

_MOST_ROWS = 24
_MOST_CHAINS = 8
_MOST_SITES, _MOST_OF_A_SITE = 40, 3


def print_summary(summary: dict[str, Any]) -> None:
    """Print the scalar results of a summary, then its verdicts, notes and warnings."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    choices = {name: q for name, q in summary["quantities"].items() if "probabilities" in q}
    quantities = [
        (name, found)
        for name, found in summary["quantities"].items()
        if name not in choices or found["mean"] is not None
    ]
    if quantities:
        console.print(_table(dict(quantities[:_MOST_ROWS]), counts_to_show(summary)))
    if len(quantities) > _MOST_ROWS:
        console.print(f"The summary holds {len(quantities) - _MOST_ROWS} more quantities.")
    for name, found in choices.items():
        console.print(f"Probabilities of {name}: {probabilities_text(found['probabilities'])}")
    if "sites" in summary:
        console.print(_sites(summary))
    if summary.keys() & {"budget", "sites", "effective_members"}:
        work = work_verdict(summary)
        console.print(f"{work.heading}. {work.detail}", style="bold red" * (work.tone == "bad"))
    elif "members" in summary:
        calls = f" in {summary['calls']} calls," if "calls" in summary else ""
        console.print(f"Members: {summary['members']},{calls} of which {summary['failed']} failed.")
    else:
        worst = diagnostics_text(summary["max_r_hat"], summary["min_ess"])
        verdict = "Converged" if summary["converged"] else "Not converged"
        console.print(
            f"{verdict}: {summary['chains']} chains of {summary['draws']} draws, {worst}."
        )
        if chain_lp := summary.get("chain_lp"):
            console.print(_log_densities(chain_lp))
        if summary["converged"]:
            console.print(limits_of_convergence(summary))
    fit = fit_verdict(summary)
    if "chains" in summary or summary.get("fits") is not None:
        style = "bold red" if fit.tone == "bad" else None
        console.print(f"Fit: {fit.heading.lower()}. {fit.detail}", style=style)
    if "usage" in summary:
        console.print(usage_text(summary["usage"]))
    for note in summary["notes"]:
        console.print(f"Note: {note}")
    for warning in summary["warnings"]:
        console.print(f"Warning: {warning}", style="yellow")


def _log_densities(chain_lp: dict[str, float | None]) -> str:
    """Give each chain's mean log density, or the range of many."""
    known = [lp for lp in chain_lp.values() if lp is not None]
    if len(known) > _MOST_CHAINS:
        return f"Mean log density (lp) of the chains: {min(known):.1f} to {max(known):.1f}."
    shown = ("undefined" if lp is None else f"{lp:.1f}" for lp in chain_lp.values())
    return f"Mean log density (lp) of chains {', '.join(chain_lp)}: {', '.join(shown)}."


def _sites(summary: dict[str, Any]) -> Table:
    """Lay out the first sites, with their first scalars."""
    headings, *rows = site_table(summary, _MOST_OF_A_SITE)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if place > 1 else "left", overflow="fold")
    for row in rows[:_MOST_SITES]:
        table.add_row(*map(Text, row))
    if rows[_MOST_SITES:]:
        table.add_row(f"and {len(rows) - _MOST_SITES} more")
    return table


def _table(quantities: dict[str, dict[str, Any]], counts: dict[str, str]) -> Table:
    """Lay out the scalars, with a column for the count only if needed."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("quantity", overflow="fold")
    for heading in ("mean", "sd"):
        table.add_column(heading, justify="right", overflow="fold")
    table.add_column("units")
    if counts:
        table.add_column("count", justify="right", overflow="fold")
    for name, found in quantities.items():
        units = "" if found["units"] == "1" else found["units"]
        count = [counts.get(name, "")] if counts else []
        table.add_row(*map(Text, (name, *rounded_quantity(found), units, *count)))
    return table
