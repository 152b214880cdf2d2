"""A run directory and its manifest. Nothing heavy is imported here, so `status` is quick."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.execution.convergence import ConvergenceMonitor
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.schedule import ChainLengths, StoppingRule
from firnfleet.ensemble.storage.durable import write_file
from firnfleet.ensemble.storage.faults import read_file, with_retries
from firnfleet.ensemble.storage.findings import Findings
from firnfleet.ensemble.storage.parts import Part
from firnfleet.ensemble.storage.scratch import remove_abandoned
from firnfleet.ensemble.storage.store import Store
from firnfleet.jobs.formats import MANIFEST, check_format

REPORT = "report.html"
MODULE = "module."
"""What the keys of a user's modules begin with, among a manifest's inputs."""
LATE_IMPORTS = "inputs/imported"
"""The entries of those that workers froze, since no worker writes the manifest."""
_FLOAT = "$float"


def to_json(content: object) -> bytes:
    """Encode one of the files that people and programs both read."""
    text = json.dumps(spelled_out(content), indent=2, ensure_ascii=False, default=str)
    return text.encode() + b"\n"


def from_json(content: bytes) -> Any:
    """Undo `to_json`."""
    return json.loads(
        content, object_hook=lambda table: float(table[_FLOAT]) if [*table] == [_FLOAT] else table
    )


def spelled_out(content: Any) -> Any:
    """Put `{"$float": "inf"}` for each number that JSON lacks. A NaN then equals itself, too."""
    if isinstance(content, dict):
        return {key: spelled_out(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [spelled_out(value) for value in content]
    if isinstance(content, float) and not math.isfinite(content):
        return {_FLOAT: str(content)}
    return content


@dataclass(frozen=True)
class RunDirectory:
    """The files of one run. docs/stored-format.md describes them."""

    path: Path
    manifest: dict[str, Any]
    contents: dict[str, bytes] = field(default_factory=dict, compare=False, repr=False)
    """The code of a run that is yet to be written, by its checksums."""

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open an existing run."""
        file = Path(path) / MANIFEST
        try:
            manifest = from_json(with_retries(file.read_bytes))
            version = manifest["format_version"]
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path} is not a run directory: it has no {MANIFEST}. Give the --out of a run."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot read {file}: {error}. Restore it from a copy.") from None
        check_format(version, Path(path))
        return cls(Path(path).absolute(), manifest).with_late_imports()

    def with_late_imports(self) -> Self:
        """Return the run with the modules that its workers have frozen among its inputs."""
        if "study" not in self.manifest.get("inputs", ()):
            return self
        inputs = dict(self.manifest["inputs"])
        for record in sorted((self.path / LATE_IMPORTS).glob("*.json")):
            inputs.setdefault(MODULE + record.stem, from_json(with_retries(record.read_bytes)))
        return replace(self, manifest=self.manifest | {"inputs": inputs})

    @property
    def job(self) -> dict[str, Any]:
        """The job's keys, with those of `[chains]` filled in and paths relative to the run."""
        return self.manifest["job"]

    @property
    def store(self) -> Store:
        return Store(self.path / "parts", self.manifest["fingerprint"], self.findings)

    @property
    def findings(self) -> Findings:
        return Findings(self.path / "findings", len(self.manifest.get("edits", ())))

    @property
    def lengths(self) -> ChainLengths | None:
        """How long the chains run; None for a sweep."""
        if not (chains := self.job.get("chains")):
            return None
        until = StoppingRule(**chains["until"]) if "until" in chains else None
        draws = chains["max_draws" if until else "draws"]
        count, warmup, block = chains["count"], chains["warmup"], chains["block"]
        return ChainLengths(count, warmup, block, draws, until, chains.get("particles"))

    @property
    def job_file(self) -> Path:
        return self.path / "job.toml"

    @property
    def convergence_file(self) -> Path:
        return self.path / "convergence.json"

    @property
    def result(self) -> Path:
        return self.path / "result.zarr"

    @property
    def work(self) -> Path:
        return self.path / "work"

    @property
    def report(self) -> Path:
        return self.path / REPORT

    @property
    def size(self) -> int:
        """The number of members or of chains."""
        return self.lengths.count if self.lengths else self.manifest["members"]

    @property
    def width(self) -> int:
        """The most workers that can be kept busy."""
        return self.size * ((self.lengths and self.lengths.particles) or 1)

    def offers(self, array: str) -> Path:
        """Return the folder in which the tasks of a job array offer each other work."""
        return self.path / "slurm" / f"offers-{array}"

    def share_of(self, share: Share) -> range:
        """Return the members or the chains that a share works on."""
        return share.of(self.size) if self.width == self.size else share.team(self.size)[0]

    def parts_of(self, share: Share, parts: Iterable[Part]) -> list[Part]:
        """Return those of the parts that bear on a share."""
        ours = self.share_of(share)
        if self.lengths:
            return [part for part in parts if part.chain in ours]
        return [part for part in parts if part.start < ours.stop and part.stop > ours.start]

    def shares(self) -> int | None:
        """Return into how many shares the run was last divided, if it was."""
        text = (read_file(self.path / "shares") or b"").strip()
        return int(text) if text.isdigit() else None

    def note_shares(self, count: int) -> None:
        """Store the number of shares, for whoever runs some of them again."""
        if self.shares() != count:
            write_file(self.path / "shares", b"%d\n" % count)

    def monitor(self) -> ConvergenceMonitor:
        """Return a new monitor of this run's chains."""
        assert self.lengths
        return ConvergenceMonitor(
            self.store,
            self.lengths,
            self.manifest["unmonitored"],
            self.convergence_file,
            skip_undefined=self.manifest["format_version"] == 1,  # it keeps its stopping point
        )

    def tidy(self) -> None:
        """Remove what killed processes left half written."""
        named = (self.path / name for name in ("figures", "slurm", "slurm/jobs"))
        listed = *self.path.glob("inputs/*"), *self.path.glob("findings/*")
        for folder in (self.path, self.store.directory, *named, *listed):
            remove_abandoned(folder)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace `summary.json`."""
        write_file(self.path / "summary.json", to_json(summary))
