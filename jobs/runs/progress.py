"""How far a run has come, from the records of its parts."""

import math
from collections.abc import Mapping
from typing import Any

from firnfleet.ensemble.execution.convergence import ConvergenceStatus, final_draws
from firnfleet.ensemble.execution.schedule import ChainLengths
from firnfleet.ensemble.storage.counts import count_members
from firnfleet.ensemble.storage.lasting_folders import members_in
from firnfleet.ensemble.storage.parts import MEMBERS, STAGE, Part, gaps, overlapping
from firnfleet.ensemble.storage.rounds import MOST_ROUNDS, current_round
from firnfleet.ensemble.storage.search import latest_round
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.durations import format_duration
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.terminal.messages import diagnostics_text, name_some

_RECENT_PARTS = 200
_MOST_SITES = 8


def read_progress(
    directory: RunDirectory, records: Mapping[Part, Record] | None = None
) -> dict[str, Any]:
    """Return the keys of `firnfleet.status` that the run directory alone can give.

    `records` are those of all its parts, if they have just been read.
    """
    damage: dict[Part, str] = {}
    if records is None:
        records, damage = directory.store.read_records(verify=False)
    if lengths := directory.lengths:
        found, left = _chains(
            lengths, records, ConvergenceStatus.load(directory.convergence_file, lengths)
        )
    else:
        members, counted = directory.size, count_members(records)
        latest = current_round(directory.store, records)
        members = latest.calls.stop if latest.is_last else members
        left = members - counted.done
        found = {"complete": left <= 0, "members": members, **vars(counted)}
        if directory.budget:
            found |= {"complete": latest.ends_run(records), "round": latest.part.stop}
        if directory.restarts:
            lacks = overlapping(gaps(records, Part(MEMBERS, 0, members)))
            begun = members_in(directory.restart_folders)
            found["under_way"] = [each for each in begun if lacks(Part(MEMBERS, each, each + 1))]
    timed = {} if directory.restarts else records  # its parts give the time of a last call only
    return {
        "study": directory.manifest.study,
        **found,
        "merged": directory.result.is_dir(),
        "damaged": list(damage.values()),
        "seconds_left": 0 if found["complete"] else _seconds_for(left, timed),
    }


def describe_progress(found: dict[str, Any]) -> list[str]:
    """Put the result of `read_progress` in a few lines, of which the first counts the work."""
    lines = []
    if sites := found.get("sites"):
        failed = [name for name in sites if "error" in sites[name]]
        left = [name for name in sites if not (sites[name]["complete"] or name in failed)]
        lines.append(f"{len(sites) - len(left)} of {len(sites)} sites done, {len(failed)} failed")
        lines += [f"{name}: {sites[name]['error']}" for name in failed[:_MOST_SITES]]
        lines += [f"{name}: {describe_progress(sites[name])[0]}" for name in left[:_MOST_SITES]]
    elif "members" in found:
        lines.append(
            f"{found['done']} of {found['members']} members done, {found['failed']} failed"
        )
        if "round" in found:
            lines.append(f"Round {found['round']} of at most {MOST_ROUNDS}")
        if begun := found.get("under_way"):
            lines.append(f"{len(begun)} under way: {name_some([f'member-{n}' for n in begun])}")
        if found["failed"]:
            lines.append(f"First failure: {found['first_error']}")
    else:
        most = max(found["draws_by_chain"])
        draws = found["draws"] if most == found["draws"] else f"{found['draws']} to {most}"
        lines.append(f"{found['chains']} chains with {draws} draws")
        if found.get("searching"):
            lines.append("Searching the prior")
        elif "beta_by_chain" in found and not found["draws"]:
            lines.append(f"Tempering: the likelihood's power is {min(found['beta_by_chain']):.2g}")
        if found["checked_draws"]:
            worst = diagnostics_text(found["max_r_hat"], found["min_ess"])
            verdict = "converged" if found["converged"] else "not converged"
            lines.append(f"At {found['checked_draws']} draws: {worst}; {verdict}")
    if found["seconds_left"]:
        lines.append(f"About {format_duration(found['seconds_left'])} left at the latest pace")
    return lines + found["damaged"]


def _chains(
    lengths: ChainLengths, records: Mapping[Part, Record], convergence: ConvergenceStatus | None
) -> tuple[dict[str, Any], int]:
    """Return the chains' part of the status, and a guess at the iterations that are left."""
    drawn, final = lengths.drawn(records), final_draws(lengths, convergence)
    end = final or lengths.boundary_after(convergence.draws if convergence else 0)
    if not final and lengths.until and convergence and convergence.min_ess:
        needed = math.ceil(convergence.draws * lengths.until.ess / convergence.min_ess)
        end = max(end, min(needed, lengths.draws))
    draws = [max(0, min(count, final or lengths.draws)) for count in drawn]
    found = {
        "complete": final is not None and min(drawn) >= final,
        "chains": lengths.count,
        "draws": min(draws),
        "draws_by_chain": draws,
        "warmup_by_chain": [lengths.warmup + min(0, count) for count in drawn],
        "checked_draws": convergence and convergence.draws,
        "max_r_hat": convergence and convergence.max_r_hat,
        "min_ess": convergence and convergence.min_ess,
        "converged": bool(convergence and convergence.converged),
    }
    if latest := latest_round(records):
        found["searching"] = "outcome" not in records[latest]
    if lengths.particles:
        stages = {p.chain: records[p]["stage"] for p in sorted(records) if p.kind == STAGE}
        found["beta_by_chain"] = [stages.get(c, {}).get("beta", 0.0) for c in range(lengths.count)]
    return found, sum(max(0, end - count) for count in drawn)


def _seconds_for(left: int, records: Mapping[Part, Record]) -> float | None:
    """Estimate the time that work will take, from the recent cost and the workers then active."""
    drawn = (part for part in records if not part.is_of_search)
    recent = sorted(drawn, key=lambda part: -records[part]["finished"])
    if not recent or any(part.kind == STAGE for part in recent):  # tempering has no known end
        return None
    sample = recent[:_RECENT_PARTS]
    seconds = [records[part]["seconds"] for part in sample]
    since = records[recent[0]]["finished"] - 2 * max(seconds)
    workers = {record["worker"] for record in records.values() if record["finished"] >= since}
    return round(left * sum(seconds) / sum(part.length for part in sample) / len(workers), 1)
