"""The two verdicts on a result: whether it is finished and converged, and whether it fits."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from firnfleet.ensemble.merging.weighted import FEWEST_EFFECTIVE
from firnfleet.jobs.terminal.messages import diagnostics_text, rounded_quantity

APPROXIMATE = "approximate: not to be trusted"
"""What is said of an emulator's posterior that fails a check."""
SOUND = ("converged", "finished")
"""The values of `site_status` that leave no doubt."""


class Verdict(NamedTuple):
    """The answer to one question. `tone` is good, unknown, doubtful or bad."""

    question: str
    tone: str
    heading: str
    detail: str


def work_verdict(summary: Mapping[str, Any]) -> Verdict:
    """Say whether the chains converged, or the members ran."""
    if "sites" in summary:
        return _sites_verdict(summary)
    if "budget" in summary:
        question, heading = "Did the emulator pass its checks?", "Converged"
        detail = (
            f"{summary['draws']} draws from {summary['evaluations']} calls in "
            f"{_count(summary['calls_in_a_row'], 'round')}. The ESS of their weights is "
            f"{summary['min_ess']:.0f}."
        )
        if summary["converged"]:
            detail += " A narrow mode that no search reached would stay unseen."
        elif summary["complete"]:
            return Verdict(question, "bad", f"The posterior is {APPROXIMATE}", detail)
    elif "chains" in summary:
        question, heading = "Did the sampler converge?", "Converged"
        worst = diagnostics_text(summary["max_r_hat"], summary["min_ess"])
        detail = f"{_count(summary['chains'], 'chain')} of {summary['draws']} draws. Worst {worst}."
        if summary["converged"]:
            detail += f" {limits_of_convergence(summary)}"
    else:
        question, heading = "Did the members run?", "Finished"
        calls = f" in {_count(summary['calls'], 'call')}" if "calls" in summary else ""
        failed = summary["failed"] or "none"
        detail = f"{_count(summary['members'], 'member')}{calls}, {failed} failed."
        if "effective_members" in summary:
            counts = summary["effective_members"]
            counts = counts if isinstance(counts, Mapping) else {"": counts}
            each = (
                f"{int(count)} {name and f'({name})'}".strip() for name, count in counts.items()
            )
            detail += f" Effective members after weighing: {', '.join(each)}."
            if min(counts.values()) < FEWEST_EFFECTIVE:
                return Verdict(question, "bad", "Too few effective members for an interval", detail)
    if not summary["complete"]:
        return Verdict(question, "bad", "Unfinished: these numbers will change", detail)
    if not summary.get("converged", True):
        return Verdict(question, "bad", "Not converged: do not rely on these numbers", detail)
    if "members" in summary and summary["failed"] == summary.get("calls", summary["members"]):
        return Verdict(question, "bad", "Every member failed", detail)
    return Verdict(question, "doubtful" if summary.get("failed") else "good", heading, detail)


def site_status(site: Mapping[str, Any]) -> str:
    """Say in a few words how a site ended, from its entry in the summary."""
    if "error" in site or not site["complete"]:
        return "failed" if "error" in site else "unfinished"
    if "converged" not in site:
        work = "finished, with failed members" if site["failed"] else "finished"
    else:
        work = "converged" if site["converged"] else "not converged"
    return f"{work}, misfit" if site.get("fits") is False else work


def _sites_verdict(summary: Mapping[str, Any]) -> Verdict:
    question, sites = "Did every site finish?", summary["sites"].values()
    counts = Counter(site_status(site).partition(",")[0] for site in sites)
    detail = f"{_count(len(sites), 'site')}: {', '.join(f'{n} {s}' for s, n in counts.items())}."
    if not summary["complete"]:
        return Verdict(question, "bad", "Unfinished: these numbers will change", detail)
    if counts["failed"] == len(sites):
        return Verdict(question, "bad", "Every site failed", detail)
    if not summary["converged"]:
        return Verdict(question, "bad", "Some sites have no result to rely on", detail)
    tone = "doubtful" if any(site.get("failed") for site in sites) else "good"
    return Verdict(question, tone, "Finished", detail)


def site_table(summary: Mapping[str, Any], most: int) -> list[list[str]]:
    """Return headings, and then a row for each site: its status, and at `most` so many scalars."""
    sites = summary["sites"]
    units = {
        n: q["units"] for site in sites.values() for n, q in site.get("quantities", {}).items()
    }
    shown = list(units)[:most]
    rows = [["site", "status", *(n if units[n] == "1" else f"{n} ({units[n]})" for n in shown)]]
    for name, site in sites.items():
        rows.append([name, site_status(site)])
        for quantity in shown:
            found = site.get("quantities", {}).get(quantity)
            text = " ± ".join(filter(None, rounded_quantity(found))) if found else ""
            is_odd = found and found["units"] != units[quantity]
            rows[-1].append(f"{text} ({found['units']})" if is_odd else text)
    return rows


def limits_of_convergence(summary: Mapping[str, Any]) -> str:
    """Say what "Converged" does not show, and how hard any search of the prior was."""
    said = "The chains agree. The model may still be wrong, or have a mode that all missed."
    if not (search := summary.get("search")):
        return said
    if not search["climbs"]:
        return f"{said} The prior was not searched."
    ground = "The surroundings of chains.start were" if search["near_start"] else "The prior was"
    return (
        f"{said} {ground} searched with {search['calls']} calls and "
        f"{_count(search['climbs'], 'climb')}, which found {_count(search['peaks'], 'peak')}."
    )


def fit_verdict(summary: Mapping[str, Any]) -> Verdict:
    """Say whether the model fits the data, if the study has checked that."""
    question, fits = "Does the model fit these data?", summary.get("fits")
    if fits is None:
        detail = "Nothing here tests the model against the data."
        return Verdict(question, "unknown", "Not checked", detail)
    if fits and not (summary["complete"] and summary.get("converged", True)):
        detail = "The study's checks pass, but on numbers that are not final."
        return Verdict(question, "unknown", "No misfit found so far", detail)
    if fits:
        detail = "The study's checks pass, which does not prove the model right."
        return Verdict(question, "good", "No misfit found", detail)
    counts = summary.get("effective_members", FEWEST_EFFECTIVE)
    if min(counts.values() if isinstance(counts, Mapping) else [counts]) < FEWEST_EFFECTIVE:
        detail = "Where few members count, the fault may be the model's or the sweep's."
        return Verdict(question, "bad", "The weighed members miss some of these data", detail)
    detail = "The numbers may be wrong by more than their intervals."
    return Verdict(question, "bad", "The model does not suit all of these data", detail)


def _count(number: int, noun: str) -> str:
    """Return "1 chain" or "4 chains"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"
