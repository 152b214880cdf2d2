"""The manifest of a run, `run.json`. Nothing heavy is imported here, so `status` is quick."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from firnfleet.jobs.formats import FORMAT_VERSION

MODULE = "module."
"""The prefix of the keys of a user's modules among a manifest's inputs."""
_FLOAT = "$float"


@dataclass(frozen=True)
class InputFile:
    """A file or a folder of which the run keeps a copy. `file` is the copy's path in the run.

    With `copy = false` it is the origin's own path, and `stamp` shows cheaply that it is unchanged.
    """

    file: str
    origin: str
    sha256: str
    stamp: str = ""
    changed_since_start: bool = False
    """Whether a module was edited between the start of the run and its first import."""

    # The rest describes the file of the user's function.
    folder: str = ""
    """The folder from which it imports the user's other modules."""
    path: Sequence[Sequence[str]] = ((), ())
    """What the caller had added to `sys.path`: before the libraries, and after them."""
    frozen: float = 0.0
    """When it was copied, in seconds since 1970."""
    fingerprint: str = ""
    """For a pickle, a checksum of the function that is the same in every session."""

    @classmethod
    def of_code(cls, origin: Path, content: bytes, **more: Any) -> Self:
        """Describe a file of code that has this content."""
        digest = hashlib.sha256(content).hexdigest()
        return cls(f"inputs/{digest[:12]}/{origin.name}", str(origin), digest, **more)

    def as_dict(self) -> dict[str, Any]:
        """Return the fields that do not have their defaults."""
        values = vars(self)
        return {f.name: values[f.name] for f in fields(self) if values[f.name] != f.default}


@dataclass(frozen=True)
class Manifest:
    """What a run computes, and from what."""

    study: str
    study_version: int
    sampler_version: int | None
    """None for a sweep."""
    release: str
    """The release of firnfleet that last started or resumed the run."""
    created: str
    job: dict[str, Any]
    """The job's keys, with those of `[chains]` filled in and paths relative to the run."""
    defaults: dict[str, Any]
    """The values of the parameters that the job leaves out."""
    inputs: dict[str, InputFile]
    """By job key, and a user's modules as `module.NAME`."""
    members: int | None
    """None for chains, and the budget for the emulator."""
    unmonitored: list[str]
    """The variables on which convergence is not judged."""
    versions: dict[str, str]
    """The versions of Python and of the packages with which the run began."""
    processor: str
    environment: dict[str, str]
    fingerprint: str = ""
    """A checksum of the job as it began. Each part carries it."""
    job_origin: str | None = None
    """The job file, or the script that gave the job."""
    edits: list[dict[str, Any]] = field(default_factory=list)
    """The edits of the user's code or data that were accepted."""

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Make a manifest from the JSON of today's format."""
        keys = {key: value for key, value in stored.items() if key != "format_version"}
        keys["inputs"] = {key: InputFile(**entry) for key, entry in stored["inputs"].items()}
        return cls(**keys)

    def encode(self) -> bytes:
        """Return the content of `run.json`."""
        inputs = {key: entry.as_dict() for key, entry in self.inputs.items()}
        return to_json({"format_version": FORMAT_VERSION, **vars(self), "inputs": inputs})


def to_json(content: object) -> bytes:
    """Encode as indented, standard JSON, which has no infinity and no NaN."""
    text = json.dumps(json_safe(content), indent=2, ensure_ascii=False, default=str)
    return text.encode() + b"\n"


def from_json(content: bytes) -> Any:
    """Undo `to_json`."""
    return json.loads(
        content, object_hook=lambda table: float(table[_FLOAT]) if [*table] == [_FLOAT] else table
    )


def json_safe(content: Any) -> Any:
    """Put `{"$float": "inf"}` for each number that JSON lacks. A NaN then equals itself, too."""
    if isinstance(content, dict):
        return {key: json_safe(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [json_safe(value) for value in content]
    if isinstance(content, float) and not math.isfinite(content):
        return {_FLOAT: str(content)}
    return content
