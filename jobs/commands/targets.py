"""The places to which `export`, `report` and `merge` refuse to write."""

from collections.abc import Iterable
from pathlib import Path

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.formats import MANIFEST
from firnfleet.jobs.results.files import is_result, result_attributes
from firnfleet.jobs.results.opening import find_result
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.inputs import checksum
from firnfleet.jobs.runs.sites.directory import open_run, ordinary_runs


def check_target(target: Path, runs: Iterable[RunDirectory]) -> None:
    """Refuse a target that is or lies in an input of the runs, or lies in a run's own stores."""
    places = _with_parents(target)
    for place in places:
        is_store = place.name in ("parts", "inputs") and (place.parent / MANIFEST).exists()
        if is_store or (place != places[0] and is_result(place)):
            raise InputError(f"Cannot write {target} inside {place}. Name a place outside it.")
    for run in runs:
        for key, entry in run.manifest.inputs.items():
            if any(_is(place, Path(entry.origin)) for place in places):
                raise _refusal(target, key)


def check_target_of_result(target: Path, result: str | Path) -> None:
    """Do as `check_target`, and also know inputs by checksum, as the run may be elsewhere."""
    result = find_result(result)
    homes = {result.absolute().parent, result.resolve().parent}
    runs = (open_run(home) for home in homes if (home / MANIFEST).exists())
    check_target(target, [each for run in runs for each in ordinary_runs(run)])
    inputs = result_attributes(result).get("provenance", {}).get("inputs", {})
    names = {entry["name"] for entry in inputs.values()}
    keys = {entry["sha256"]: key for key, entry in inputs.items()}
    for place in _with_parents(target):
        may_be_one = place.is_file() or (place.is_dir() and place.name in names)
        if may_be_one and (key := keys.get(checksum(place))):
            raise _refusal(target, key)


def _with_parents(target: Path) -> list[Path]:
    """Return the target and the folders that hold it, or hold the link that leads to it."""
    real, folder = target.resolve(), target.absolute().parent.resolve()
    return list(dict.fromkeys([real, *real.parents, folder, *folder.parents]))


def _is(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


def _refusal(target: Path, key: str) -> InputError:
    return InputError(f"Cannot write {target}: it is, or lies in, the input {key}. Name another.")
