"""A result of chains that stands for its runs in a merge."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.merging.chain_sources import DETAILS
from firnfleet.ensemble.merging.result_chains import read_values
from firnfleet.ensemble.storage.chunks import Shape
from firnfleet.ensemble.storage.store import Record
from firnfleet.jobs.formats import MANIFEST, check_format
from firnfleet.jobs.results.files import (
    has_lost_files,
    is_result,
    job_of,
    metadata,
    result_attributes,
)
from firnfleet.jobs.results.opening import find_result
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.manifest import Manifest, json_safe
from firnfleet.jobs.runs.migration import migrate

EMULATOR_ALONE = "Each run of the emulator has weights of its own. Merge each alone."
_SETTINGS = ("sampler", "warmup", "thin", "particles", "start")
_OF_THE_DRAWS = re.compile(
    "The chains (have not converged|are stuck)|The density is far|The run is unfinished|"
    "Computed under several|The populations disagree|Defined in under"
)
_OF_THE_STUDY = re.compile("Mostly prior|Against a bound|The study's conclusions")


@dataclass(frozen=True)
class MergedRun(RunDirectory):
    """A result, with the manifest that its provenance gives. It has no parts and no inputs."""

    attributes: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open a result, and refuse one that cannot be merged again."""
        path = Path(path).absolute()
        attributes = result_attributes(path)
        check_format(attributes["format_version"], path)
        if "budget" in attributes["summary"]:
            raise InputError(f"{path} is a result of the emulator. {EMULATOR_ALONE}")
        if "chain_lp" not in attributes["summary"] and not (path / "posterior").is_dir():
            raise InputError(
                f"{path} is a result without chains, and only one of chains can be merged again. "
                "Give its run directory."
            )
        nodes = attributes.get("contents", ["posterior/chain", "sample_stats/lp"])
        if has_lost_files(path) or not all(metadata(path / name) for name in nodes):
            raise InputError(f"{path} has lost some of its files. Copy it again.")
        try:
            manifest = Manifest.from_dict(migrate(_manifest(path, attributes), path))
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"Cannot read the provenance of {path}: {error!r}.") from None
        return cls(path, manifest, attributes=attributes)

    @property
    def summary(self) -> dict[str, Any]:
        return self.attributes["summary"]

    @property
    def provenance(self) -> dict[str, Any]:
        return self.attributes["provenance"]

    @cached_property
    def chains(self) -> list[dict[str, Any]]:
        """Its chains before any splitting, as the provenance of a merge of several runs has it."""
        first, every = self.provenance["burn"], self.provenance["thin"]
        return self.provenance.get("chains") or [
            {"number": n, "pieces": 1, "first": first, "every": every, "settings": settings(self)}
            for n in read_values(self.path / "posterior/chain").tolist()
        ]

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """The shape of a row of each array, by its key. What the user has added is left out."""
        shapes = {}
        for folder in sorted([*self.path.glob("posterior/*"), *self.path.glob("sample_stats/*")]):
            key, about = folder.relative_to(self.path).as_posix(), metadata(folder)
            dims = tuple(about.get("dimension_names") or ())
            is_ours = "shape" in about and key in self.attributes.get("contents", [key])
            if is_ours and dims not in (("chain",), ("draw",)):
                key = DETAILS + folder.name if "kept_every" in about["attributes"] else key
                shapes[key] = tuple(about["shape"][2 * ("draw" in dims) :])
        return shapes

    @property
    def warmup(self) -> int:
        """The iterations of warm-up that it holds."""
        return metadata(self.path / "warmup_posterior/draw").get("shape", [0])[0]

    def population(self, number: int) -> Record | None:
        """Return what `ChainSource.evidence` does, for one of its chains."""
        group = self.path / "evidence"
        numbers = read_values(group / "chain").tolist() if metadata(group / "by_half") else []
        if number not in numbers:
            return None
        halves = read_values(group / "by_half", numbers.index(number)).tolist()
        in_a_row = self.summary.get("calls_in_a_row")
        return {"log_evidence": halves, "unmixed": 0, "calls_in_a_row": in_a_row}

    def lasting_warnings(self, *, concluded: bool) -> Iterator[str]:
        """Yield the warnings that a merge, `concluded` by the study or not, cannot find afresh."""
        for text in self.summary["warnings"]:
            is_studys = _OF_THE_STUDY.match(text) or text in (self.summary.get("misfits") or ())
            if not (_OF_THE_DRAWS.match(text) or (concluded and is_studys)):
                yield text


def open_source(path: str | Path) -> RunDirectory:
    """Open a run directory, or else a result."""
    if not (Path(path) / MANIFEST).exists() and is_result(result := find_result(path)):
        return MergedRun.open(result)
    return RunDirectory.open(path)


def settings(run: RunDirectory) -> dict[str, Any]:
    """Return what decides the draws of a run's chains, beside the posterior and the seed."""
    given = {key: value for key, value in run.job["chains"].items() if key in _SETTINGS}
    return json_safe(given | {"sampler_version": run.manifest.sampler_version})


def runs_in(run: RunDirectory) -> list[tuple[dict[str, Any], int]]:
    """Return the entry in the provenance of each run that a source holds, and the run's size."""
    if not isinstance(run, MergedRun):
        entry = {"name": run.path.name, "created": run.manifest.created, "seed": run.job["seed"]}
        return [(entry | {"first": 0}, run.size)]
    entries, dropped = run.provenance["runs"], run.provenance["dropped_chains"]
    firsts = [entry["first"] for entry in entries]
    edges = [*firsts, 1 + max(*firsts, *dropped, run.chains[-1]["number"])]
    return [(e, min(edge for edge in edges if edge > e["first"]) - e["first"]) for e in entries]


def _manifest(path: Path, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return `run.json` as far as a result knows it."""
    provenance = attributes["provenance"]
    job, defaults = job_of(provenance)
    inputs = {
        key: {"file": f"inputs/{e['sha256'][:12]}/{e['name']}", "origin": "", "sha256": e["sha256"]}
        for key, e in provenance["inputs"].items()
    }
    judged = {folder.name for folder in path.glob("diagnostics/*")}
    return {
        "format_version": attributes["format_version"],
        "study": provenance["study"],
        "study_version": provenance.get("study_version"),
        "sampler_version": provenance.get("sampler_version"),
        "release": provenance["versions"]["firnfleet"],
        "created": provenance["runs"][0]["created"],
        "job": job,
        "defaults": defaults,
        "inputs": inputs,
        "members": None,
        "unmonitored": [each.name for each in path.glob("posterior/*") if each.name not in judged],
        "versions": provenance["versions"],
        "processor": "",
        "environment": {},
        "edits": provenance.get("edits", []),
    }
