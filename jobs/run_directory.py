"""A run directory and its manifest. Nothing heavy is imported here, so `status` is quick."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ensemble.convergence import Judge
from ensemble.durable import remove_abandoned, write_file
from ensemble.errors import InputError
from ensemble.schedule import Lengths, Rule
from ensemble.store import Store

FORMAT_VERSION = 1
MANIFEST = "run.json"


def check_format(version: object, path: Path) -> None:
    """Refuse a run or a result that a later release wrote."""
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this firnfleet reads version "
            f"{FORMAT_VERSION}. Upgrade firnfleet."
        )


def to_json(content: object) -> bytes:
    """Encode one of the files that people and programs both read."""
    return json.dumps(content, indent=2, ensure_ascii=False, default=str).encode() + b"\n"


@dataclass(frozen=True)
class RunDirectory:
    """The files of one run. docs/stored-format.md describes them."""

    path: Path
    manifest: dict[str, Any]

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open an existing run."""
        file = Path(path) / MANIFEST
        try:
            manifest = json.loads(file.read_bytes())
            version = manifest["format_version"]
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path} is not a run directory: it has no {MANIFEST}. Give the --out of a run."
            ) from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"Cannot read {file}: {error}. Restore it from a copy.") from None
        check_format(version, Path(path))
        return cls(Path(path).absolute(), manifest)

    @property
    def job(self) -> dict[str, Any]:
        """The job's keys, with those of `[chains]` filled in and paths relative to the run."""
        return self.manifest["job"]

    @property
    def store(self) -> Store:
        return Store(self.path / "parts", self.manifest["fingerprint"])

    @property
    def lengths(self) -> Lengths | None:
        """How long the chains run; None for a sweep."""
        if not (chains := self.job.get("chains")):
            return None
        until = Rule(**chains["until"]) if "until" in chains else None
        draws = chains["max_draws" if until else "draws"]
        return Lengths(chains["count"], chains["warmup"], chains["block"], draws, until)

    @property
    def job_file(self) -> Path:
        return self.path / "job.toml"

    @property
    def verdict_file(self) -> Path:
        return self.path / "convergence.json"

    @property
    def result(self) -> Path:
        return self.path / "result.zarr"

    def judge(self) -> Judge:
        """Return the judge of this run's chains."""
        assert self.lengths
        return Judge(self.store, self.lengths, self.manifest["unmonitored"], self.verdict_file)

    def tidy(self) -> None:
        """Remove what killed processes left half written."""
        for folder in (self.path, self.path / "figures", *self.path.glob("inputs/*")):
            remove_abandoned(folder)
        remove_abandoned(self.store.directory)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace `summary.json`."""
        write_file(self.path / "summary.json", to_json(summary))
