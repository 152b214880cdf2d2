"""The files of a run. Nothing heavy is imported here, so `status` is quick."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.model.resources import Resources
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.ensemble.storage.faults import read_file, with_retries
from firnfleet.ensemble.storage.findings import KEEPS_TIME, Findings
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.rounds import MOST_ROUNDS
from firnfleet.ensemble.storage.scratch import remove_abandoned
from firnfleet.ensemble.storage.store import Store
from firnfleet.jobs.formats import MANIFEST, check_format
from firnfleet.jobs.resources import resources_of
from firnfleet.jobs.runs.manifest import MODULE, InputFile, Manifest, from_json, to_json
from firnfleet.jobs.runs.migration import migrate

REPORT = "report.html"
LATE_IMPORTS = "inputs/imported"
"""The folder that lists the modules which workers froze, since no worker writes the manifest."""


@dataclass(frozen=True)
class RunFolder:
    """The files that an ordinary run and a run of sites both have."""

    path: Path

    @property
    def job_file(self) -> Path:
        return self.path / "job.toml"

    @property
    def result(self) -> Path:
        return self.path / "result.zarr"

    @property
    def report(self) -> Path:
        return self.path / REPORT

    def offers(self, array: str) -> Path:
        """Return the folder in which the tasks of a job array offer each other work."""
        return self.path / "slurm" / f"offers-{array}"

    def shares(self) -> int | None:
        """Return into how many shares the run was last divided, if it was."""
        text = (read_file(self.path / "shares") or b"").strip()
        return int(text) if text.isdigit() else None

    def note_shares(self, count: int) -> None:
        """Store the number of shares, for whoever runs some of them again."""
        if self.shares() != count:
            write_file(self.path / "shares", b"%d\n" % count)

    def tidy(self) -> None:
        """Remove what killed processes left half written."""
        named = (self.path / name for name in ("parts", "figures", "slurm", "slurm/jobs"))
        listed = *self.path.glob("inputs/*"), *self.path.glob("findings/*")
        for folder in (self.path, *named, *listed):
            remove_abandoned(folder)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace `summary.json`."""
        write_file(self.path / "summary.json", to_json(summary))


@dataclass(frozen=True)
class RunDirectory(RunFolder):
    """The files of one run. docs/stored-format.md describes them."""

    manifest: Manifest
    contents: dict[str, bytes] = field(default_factory=dict, compare=False, repr=False)
    """The user's code by its checksums, for a run that is yet to be written."""
    description: bytes = field(default=b"", compare=False, repr=False)
    """The content of `description_file`, for a run that is yet to be written."""

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open an existing run."""
        file = Path(path) / MANIFEST
        try:
            stored = from_json(with_retries(file.read_bytes))
            check_format(stored["format_version"], Path(path))
            if "sites" in stored:
                raise InputError(
                    f"{path} holds the sites of a job with [each]. Name one of them, as in "
                    f"{Path(path, 'sites', 'NAME')}, or another directory."
                )
            manifest = Manifest.from_dict(migrate(stored, Path(path)))
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path} is not a run directory: it has no {MANIFEST}. Give the --out of a run."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot read {file}: {error}. Restore it from a copy.") from None
        return cls(Path(path).absolute(), manifest).with_late_imports()

    def with_late_imports(self) -> Self:
        """Return the run with the modules that its workers have frozen among its inputs."""
        if not self.has_user_code:
            return self
        inputs = dict(self.manifest.inputs)
        for record in sorted((self.path / LATE_IMPORTS).glob("*.json")):
            entry = InputFile(**from_json(with_retries(record.read_bytes)))
            inputs.setdefault(MODULE + record.stem, entry)
        return replace(self, manifest=replace(self.manifest, inputs=inputs))

    @property
    def has_user_code(self) -> bool:
        """Whether the study is a function of the user's."""
        return "study" in self.manifest.inputs

    @property
    def job(self) -> dict[str, Any]:
        """The job's keys, with those of `[chains]` filled in and paths relative to the run."""
        return self.manifest.job

    @property
    def resources(self) -> Resources:
        return resources_of(self.job)

    @property
    def restarts(self) -> bool:
        """Whether members go on from their folders, which are in `restart_folders`."""
        return "restart" in self.calls

    @property
    def calls(self) -> dict[str, Any]:
        """The table that has `time_limit`, `restart` and `keep`."""
        return self.job.get("sweep") or self.job.get("chains", {})

    @property
    def budget(self) -> int | None:
        """The most calls that the emulator may make; None for any other run."""
        return self.calls.get("budget")

    @property
    def rounds(self) -> int:
        """How often a share may have to be run, since it waits for the others in between."""
        if (lengths := self.lengths) and lengths.until:
            return len(list(lengths.boundaries()))
        return MOST_ROUNDS if self.budget else 1

    def keeps_time(self) -> bool:
        """Say whether calls may count on all the time that they are told of."""
        return self.restarts or KEEPS_TIME in self.findings.names()

    @property
    def store(self) -> Store:
        return Store(self.path / "parts", self.manifest.fingerprint, self.findings)

    @property
    def findings(self) -> Findings:
        return Findings(self.path / "findings", len(self.manifest.edits))

    @property
    def lengths(self) -> ChainLengths | None:
        """How long the chains run; None for a sweep, or the emulator, whose calls are members."""
        if self.budget or not (chains := self.job.get("chains")):
            return None
        until = StoppingRule(**chains["until"]) if "until" in chains else None
        draws = chains["max_draws" if until else "draws"]
        count, warmup, block = chains["count"], chains["warmup"], chains["block"]
        return ChainLengths(count, warmup, block, draws, until, chains.get("particles"))

    @property
    def description_file(self) -> Path:
        return self.path / "description.npz"

    @property
    def convergence_file(self) -> Path:
        return self.path / "convergence.json"

    @property
    def work(self) -> Path:
        return self.path / "work"

    @property
    def restart_folders(self) -> Path:
        return self.path / "restart"

    @property
    def size(self) -> int:
        """The number of members or of chains."""
        return self.manifest.members or self.job["chains"]["count"]

    @property
    def width(self) -> int:
        """The most workers that can be kept busy."""
        return self.size * ((self.lengths and self.lengths.particles) or 1)

    def share_of(self, share: Share) -> range:
        """Return the members or the chains that a share works on."""
        return share.of(self.size) if self.width == self.size else share.team(self.size)[0]

    def parts_of(self, share: Share, parts: Iterable[Part]) -> list[Part]:
        """Return the parts that hold any member or chain of a share."""
        ours = self.share_of(share)
        if self.budget:
            return list(parts)
        if self.lengths:
            return [part for part in parts if part.is_of_search or part.chain in ours]
        return [part for part in parts if part.start < ours.stop and part.stop > ours.start]

    def monitor(self) -> ConvergenceMonitor:
        """Return a new monitor of this run's chains."""
        assert self.lengths
        ignored = self.manifest.unmonitored
        return ConvergenceMonitor(self.store, self.lengths, ignored, self.convergence_file)

    def withdraw(self, part: Part) -> None:
        """Remove a part whose calls a signal may have cut short."""
        self.convergence_file.unlink(missing_ok=True)  # it may rest on the part
        self.store.withdraw(part)
