"""Results of the workers' checks on a user's model, and the parts that they invalidate.

Each finding is a small file in `EDITS/`, where EDITS counts the edits of the model that the run has
accepted. The first writer of a name wins, so no lock is needed.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.faults import list_names, read_file

KEEPS_STATE = "keeps-state"
"""A call depends on the calls that its process made before."""
SHARES_FILES = "shares-files"
"""Calls that run at the same time use one file."""
KEEPS_TIME = "keeps-time"
"""The model is told how long it may run, and must not be stopped sooner."""


@dataclass(frozen=True)
class Findings:
    """The findings in `folder` on the version of the model after this number of `edits`."""

    folder: Path
    edits: int = 0

    def names(self) -> list[str]:
        return list_names(self._own)

    def get(self, name: str) -> Any:
        """Return a finding, or None if nobody has made it."""
        return json.loads(read_file(self._own / name) or b"null")

    def add(self, name: str, finding: Any) -> Any:
        """Store a finding unless its name is taken, and return the one that is stored."""
        make_directory(self._own)
        write_file(self._own / name, json.dumps(finding).encode(), overwrite=False)
        return self.get(name)

    def remove(self, name: str) -> None:
        (self._own / name).unlink(missing_ok=True)

    def by_edits(self) -> dict[int, list[str]]:
        """Return the names of the findings on each version of the model."""
        versions = filter(str.isdecimal, list_names(self.folder))
        return {int(edits): list_names(self.folder / edits) for edits in versions}

    @property
    def _own(self) -> Path:
        return self.folder / str(self.edits)


def reason_to_distrust(record: Mapping[str, Any], found: Mapping[int, list[str]]) -> str | None:
    """Return why a part cannot be trusted, or None. `found` is from `Findings.by_edits`."""
    names = found.get(record.get("edits", 0), ())
    if KEEPS_STATE in names and not (record.get("fresh_processes") or record.get("restart")):
        return "Some work was done before the model was found to keep state between calls."
    if SHARES_FILES in names and record.get("used_files"):
        return "Some work was done while calls could overwrite each other's files."
    return None
