"""The files of a run of sites. Nothing heavy is imported here, so `status` is quick."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.model.resources import Resources
from firnfleet.ensemble.storage.faults import read_file
from firnfleet.jobs.formats import MANIFEST, check_format
from firnfleet.jobs.runs.directory import RunDirectory, RunFolder
from firnfleet.jobs.runs.manifest import from_json

SITES = "sites"
ERROR = "error.txt"
"""The file in a site's folder that says what ended its computing."""


@dataclass(frozen=True)
class SiteRuns(RunFolder):
    """The ordinary runs of a job's sites, by name, in the order of the table.

    They agree in what they ask of a worker. `table` has the `origin` and `sha256` of that file.
    """

    sites: dict[str, RunDirectory]
    created: str
    table: dict[str, str]

    lengths = None
    rounds = 1  # a share has whole sites, and waits for no other

    @property
    def study(self) -> str:
        return ", ".join(dict.fromkeys(site.manifest.study for site in self.sites.values()))

    @property
    def resources(self) -> Resources:
        return next(iter(self.sites.values())).resources

    @property
    def restarts(self) -> bool:
        return next(iter(self.sites.values())).restarts

    @property
    def width(self) -> int:
        """The most workers that can be kept busy."""
        return sum(site.width for site in self.sites.values())

    def keeps_time(self) -> bool:
        """Say whether calls may count on all the time that they are told of."""
        return any(site.keeps_time() for site in self.sites.values())

    def sites_of(self, share: Share) -> dict[str, RunDirectory]:
        """Return the sites that a share computes."""
        ours = share.of(len(self.sites))
        return dict(list(self.sites.items())[ours.start : ours.stop])


AnyRun = RunDirectory | SiteRuns


def sites_manifest(path: Path) -> dict[str, Any] | None:
    """Return the manifest at `path`, if it is that of a run of sites."""
    with suppress(RunError, ValueError):  # `RunDirectory.open` says what is wrong
        match stored := from_json(read_file(path / MANIFEST) or b""):
            case {"format_version": _, "sites": [_, *_], "created": _, "table": _}:
                return stored
    return None


def open_run(path: str | Path) -> AnyRun:
    """Open an existing run, of sites or not."""
    if not (stored := sites_manifest(Path(path))):
        return RunDirectory.open(path)
    check_format(stored["format_version"], Path(path))
    sites = {name: RunDirectory.open(Path(path, SITES, name)) for name in stored["sites"]}
    return SiteRuns(Path(path).absolute(), sites, stored["created"], stored["table"])


def ordinary_runs(run: AnyRun) -> list[RunDirectory]:
    """Return the runs of the sites, or else the run itself."""
    return list(run.sites.values()) if isinstance(run, SiteRuns) else [run]
