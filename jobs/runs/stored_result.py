"""Checks of an existing result: is it up to date, and would a new merge lose some of it?"""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.ensemble.storage.parts import MEMBERS, Part, contiguous_length
from firnfleet.ensemble.storage.rounds import current_round
from firnfleet.jobs.results.files import is_result
from firnfleet.jobs.runs.directory import RunDirectory, RunFolder


class LesserResult(RunError):
    """A merge would replace a whole result with one that lacks some of it."""


def whole_result(path: Path) -> dict[str, Any] | None:
    """Return the attributes of the result at `path`, if it was merged from finished runs."""
    try:
        attributes = json.loads(read_file(path / "zarr.json") or "")["attributes"]
        return attributes if attributes["summary"]["complete"] and is_result(path) else None
    except (ValueError, KeyError, TypeError):
        return None


def own_whole_result(run: RunFolder, progress: Mapping[str, Any]) -> dict[str, Any] | None:
    """Do as `whole_result` for a run's own result, unless the run has had work to do since."""
    if not (progress["complete"] and (whole := whole_result(run.result))):
        return None
    try:
        # Running failed members again marks the summary as unfinished.
        return whole if json.loads(read_file(run.path / "summary.json") or "")["complete"] else None
    except (ValueError, KeyError):
        return None


def is_merged(run: RunDirectory, progress: Mapping[str, Any]) -> bool:
    """Say whether all is computed, and the run's own result was made from all of it."""
    if not (whole := own_whole_result(run, progress)):
        return False
    if run.budget:
        return whole["summary"]["evaluations"] == progress["members"]
    if not run.lengths:
        return _size(whole) == progress["members"]
    kept = range(whole["provenance"]["burn"], progress["draws"], whole["provenance"]["thin"])
    return (_size(whole), whole["summary"]["draws"]) == (progress["chains"], len(kept))


def has_lost(
    whole: Mapping[str, Any],
    runs: Iterable[tuple[RunDirectory, Collection[Part]]],
    dropped: Collection[int],
) -> bool:
    """Say whether the sound parts of some runs lack anything that a whole result has from them."""
    provenance, runs = whole["provenance"], list(runs)
    edges = sorted({entry["first"] for entry in provenance["runs"]} | {_size(whole)})
    for entry in provenance["runs"]:
        first = entry["first"]
        size = edges[edges.index(first) + 1] - first
        alike = [(run, parts) for run, parts in runs if run.job["seed"] == entry["seed"]]
        if not any(run.manifest.created == entry["created"] for run, _ in alike):
            continue  # the user has named the result of other runs as the one to replace
        parts = [part for _, found in alike for part in found]
        if alike[0][0].budget:
            return not current_round(alike[0][0].store, parts).ends_run(parts)
        if "chains" in provenance:
            drawn_by = [run.lengths.drawn(found) for run, found in alike if run.lengths]
            for chain, last in _last_draws(whole).items():
                at = chain - first
                is_there = any(draws[at] > last for draws in drawn_by if 0 <= at < len(draws))
                if 0 <= at < size and chain not in dropped and not is_there:
                    return True
        elif lengths := alike[0][0].lengths:
            last = provenance["burn"] + (whole["summary"]["draws"] - 1) * provenance["thin"]
            left_out = {*dropped, *provenance["dropped_chains"]}
            drawn = enumerate(lengths.drawn(parts)[:size], first)
            if any(draws <= last for chain, draws in drawn if chain not in left_out):
                return True
        elif contiguous_length(parts, MEMBERS) < size:
            return True
    return False


def _last_draws(whole: Mapping[str, Any]) -> dict[int, int]:
    """Return the last draw that a result of several runs took from the parts of each chain."""
    chains, size = whole["provenance"]["chains"], whole["summary"]["draws"]
    taken = (chain for chain in chains if chain["from_parts"])
    return {c["number"]: c["first"] + (c["pieces"] * size - 1) * c["every"] for c in taken}


def _size(whole: Mapping[str, Any]) -> int:
    """Return the number of members or chains in the runs of a whole result."""
    summary, provenance = whole["summary"], whole["provenance"]
    dropped = provenance["dropped_chains"]
    if "chains" in provenance:
        firsts = (entry["first"] for entry in provenance["runs"])
        return 1 + max(provenance["chains"][-1]["number"], *firsts, *dropped)
    if "members" in summary:  # of which a cross stores several for each of the result's
        return summary.get("calls", summary["members"])
    return summary["chains"] + len(set(dropped))
