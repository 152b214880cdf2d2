"""The warnings and notes on how a user's model behaved, and on edits to it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from firnfleet.ensemble.execution.isolation.state import verdicts
from firnfleet.jobs.runs.selection import ListedRun, MergeMessages
from firnfleet.jobs.terminal.messages import name_some


def accepted_edits(runs: Sequence[ListedRun]) -> list[dict[str, Any]]:
    """Return the edits that were accepted in any of the runs."""
    edits: list[dict[str, Any]] = []
    for each in runs:  # a result repeats those of its runs
        edits += [edit for edit in each.run.manifest.edits if edit not in edits]
    return edits


def _state_warnings(listed: ListedRun) -> Iterator[str]:
    findings, records = listed.run.findings, listed.records.values()
    found = verdicts(findings)
    if any(record.get("fresh_processes") for record in records):
        yield (
            "The model keeps state between calls, so each member had a fresh process, which is "
            "slower. If that state is a library's random generator, all members have the same "
            "noise: seed it from `rng`."
        )
    elif not found and any(
        record.get("later_calls") and record.get("edits", 0) == findings.edits for record in records
    ):
        yield (
            "The run was stopped before it could check that the model keeps no state between "
            "calls. Computing more of it makes the check."
        )
    if names := sorted({name for verdict in found for name in verdict}):
        yield (
            f"The same call gave different values of {name_some(names)} in two fresh processes, so "
            "this run will not repeat. If the model draws random numbers, give the function an "
            "argument `rng`, and draw from that."
        )


def note_model(runs: Sequence[ListedRun], messages: MergeMessages) -> None:
    """Add the warnings on shared files and on state, and the notes on edits."""
    first = runs[0].run
    records = (record for each in runs for record in each.records.values())
    shared = sorted({name for record in records for name in record.get("shared_files", ())})
    if shared and first.manifest.members != 1:
        messages.warnings.append(
            f"Files in the current directory, which all workers share, changed during calls "
            f"({name_some(shared)}). If the model reads them, a call may have read another's, and "
            "be wrong. Give the function an argument `workdir`, and each call runs in a folder of "
            "its own."
        )
    for each in runs:
        messages.warnings += _state_warnings(each)
    for edit in accepted_edits(runs):
        files = name_some([change["name"] for change in edit["files"].values()])
        unit = "iterations" if first.lengths else "members"
        messages.notes.append(
            f"An edit of {files} was accepted on {edit['accepted'][:10]}, when {edit['stored']} "
            f"{unit} were stored. Those come from the model as it was before."
        )
    entries = (entry for each in runs for entry in each.run.manifest.inputs.values())
    if late := sorted({Path(e.origin).name for e in entries if e.changed_since_start}):
        messages.notes.append(
            f"Changed after the run began, but before it was first imported: {name_some(late)}. "
            "The whole run used the changed code."
        )
