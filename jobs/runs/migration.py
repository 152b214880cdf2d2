"""Reading what earlier releases stored. No other module knows how their formats differ."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from firnfleet.ensemble.storage.store import DamagedPart, Store

_RELEASES = {1: "0.1.0", 2: "0.2.0"}
_COLUMN_TYPES = {"i": "int", "f": "float", "b": "bool", "T": "text"}  # by NumPy's kind


def migrate(stored: dict[str, Any], run: Path) -> dict[str, Any]:
    """Return the JSON of a manifest as today's format has it. Nothing is written.

    Formats 1 and 2 name no versions of the study and the sampler. Both are the format's number.
    """
    version, job = stored["format_version"], stored["job"]
    if version not in _RELEASES:
        return stored
    stored["release"] = _RELEASES[version]
    stored["study_version"] = version
    stored["sampler_version"] = version if "chains" in job else None

    # firn had a key that could choose the mode search of version 1.
    if stored["study"] == "firn" and "mode_search" in job.get("parameters", ()):
        mode_search = job["parameters"].pop("mode_search")
        stored["study_version"] = 1 if mode_search == "differences" else version

    has_table = "table" in job.get("sweep", ())
    if has_table and (columns := _column_types(Store(run / "parts", stored["fingerprint"]))):
        job["sweep"]["columns"] = columns
    return stored


def study_version_of(result_attributes: Mapping[str, Any]) -> int:
    """Return the version of the study that made a result."""
    provenance = result_attributes["provenance"]
    return provenance.get("study_version", result_attributes["format_version"])


def _column_types(store: Store) -> dict[str, str]:
    """Return the types that a table's columns were given, as the first sound part shows them."""
    for part in store.parts():
        with suppress(DamagedPart):
            types: dict[str, Any] = store.types(part)
            return {
                name.removeprefix("parameters/"): _COLUMN_TYPES[dtype.kind]
                for name, dtype in types.items()
                if name.startswith("parameters/")
            }
    return {}
