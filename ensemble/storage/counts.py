"""Counting a sweep's members from the records of its parts, without reading any array."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from firnfleet.ensemble.storage.parts import MEMBERS, Part, cover
from firnfleet.ensemble.storage.store import Record


@dataclass(frozen=True)
class MemberCounts:
    """`done` members are stored, and `failed` of them have an error instead of outputs."""

    done: int
    failed: int
    first_error: str | None


def first_layout(runs: Iterable[Mapping[Part, Record]]) -> dict[str, list[int]]:
    """Return the names and shapes of the outputs of the first members that succeeded."""
    for records in runs:
        for part, _ in cover(records, MEMBERS):
            if layouts := records[part]["layouts"]:
                return layouts[0]
    return {}


def count_members(records: Mapping[Part, Record]) -> MemberCounts:
    """Count the members, each once."""
    done = failed = 0
    first_error = None
    for part, first in cover(records, MEMBERS):
        record, index = records[part], part.start
        done += part.stop - first
        for place, count in record["runs"]:
            index += count
            if place < 0:
                failed += min(count, max(0, index - first))
                first_error = first_error or record["first_error"]
    return MemberCounts(done, failed, first_error)
