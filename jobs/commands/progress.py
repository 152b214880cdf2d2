"""`firnfleet status`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ensemble.convergence import Verdict, final_draws
from ensemble.schedule import Lengths
from ensemble.store import Part, Record
from ensemble.tally import tally
from jobs.durations import format_duration
from jobs.messages import diagnostics_text
from jobs.run_directory import RunDirectory

_RECENT_PARTS = 200


def status(run: str | Path) -> dict[str, Any]:
    """Return a run's progress, from what is committed. Safe while the run goes on.

    Always: `study`, `complete` (all is computed), `merged` (a result exists), `damaged` and
    `seconds_left`, an estimate or None. For a sweep: `members`, `done`, `failed`, `first_error`.
    For chains: `chains`, `draws` (that all have), `draws_by_chain`, `warmup_by_chain`, and the
    latest `max_r_hat`, `min_ess` and `converged`, checked at `checked_draws`.
    """
    directory = RunDirectory.open(run)
    records, damage = directory.store.survey(verify=False)
    if lengths := directory.lengths:
        found, left = _chains(lengths, records, Verdict.load(directory.verdict_file, lengths))
    else:
        members, counted = directory.manifest["members"], tally(records)
        left = members - counted.done
        found = {"complete": left <= 0, "members": members, **vars(counted)}
    return {
        "study": directory.manifest["study"],
        **found,
        "merged": directory.result.is_dir(),
        "damaged": list(damage.values()),
        "seconds_left": 0 if found["complete"] else _seconds_for(left, records),
    }


def describe_status(found: dict[str, Any]) -> str:
    """Put the result of `status` in a few lines."""
    lines = [f"{found['study']}: {'complete' if found['complete'] else 'unfinished'}"]
    if "members" in found:
        lines.append(
            f"{found['done']} of {found['members']} members done, {found['failed']} failed"
        )
        if found["failed"]:
            lines.append(f"First failure: {found['first_error']}")
    else:
        most = max(found["draws_by_chain"])
        draws = found["draws"] if most == found["draws"] else f"{found['draws']} to {most}"
        lines.append(f"{found['chains']} chains with {draws} draws")
        if found["checked_draws"]:
            worst = diagnostics_text(found["max_r_hat"], found["min_ess"])
            verdict = "converged" if found["converged"] else "not converged"
            lines.append(f"At {found['checked_draws']} draws: {worst}; {verdict}")
    if found["seconds_left"]:
        lines.append(f"About {format_duration(found['seconds_left'])} left at the latest pace")
    return "\n".join(lines + found["damaged"])


def _chains(
    lengths: Lengths, records: Mapping[Part, Record], verdict: Verdict | None
) -> tuple[dict[str, Any], int]:
    """Return the chains' part of the status, and a guess at the iterations that are left."""
    drawn, final = lengths.drawn(records), final_draws(lengths, verdict)
    end = final or lengths.boundary_after(verdict.draws if verdict else 0)
    if not final and lengths.until and verdict and verdict.min_ess:
        needed = math.ceil(verdict.draws * lengths.until.ess / verdict.min_ess)
        end = max(end, min(needed, lengths.draws))
    draws = [max(0, min(count, final or lengths.draws)) for count in drawn]
    found = {
        "complete": final is not None and min(drawn) >= final,
        "chains": lengths.count,
        "draws": min(draws),
        "draws_by_chain": draws,
        "warmup_by_chain": [lengths.warmup + min(0, count) for count in drawn],
        "checked_draws": verdict and verdict.draws,
        "max_r_hat": verdict and verdict.max_r_hat,
        "min_ess": verdict and verdict.min_ess,
        "converged": bool(verdict and verdict.converged),
    }
    return found, sum(max(0, end - count) for count in drawn)


def _seconds_for(left: int, records: Mapping[Part, Record]) -> float | None:
    """Estimate the time that work will take, from the recent cost and the workers then active."""
    recent = sorted(records, key=lambda part: -records[part]["finished"])
    if not recent:
        return None
    sample = recent[:_RECENT_PARTS]
    seconds = [records[part]["seconds"] for part in sample]
    since = records[recent[0]]["finished"] - 2 * max(seconds)
    workers = {record["worker"] for record in records.values() if record["finished"] >= since}
    return round(left * sum(seconds) / sum(part.length for part in sample) / len(workers), 1)
