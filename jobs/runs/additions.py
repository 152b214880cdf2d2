"""Replacing a result, and carrying into the new one what the user added to the old."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zarr

from firnfleet.ensemble.errors import describe
from firnfleet.ensemble.storage.durable import link_target, replacing_directory
from firnfleet.ensemble.storage.ownership import free_name, is_empty, set_aside
from firnfleet.ensemble.storage.scratch import remove
from firnfleet.jobs.results.files import (
    CHUNKS,
    METADATA,
    ROOT_KEYS,
    Node,
    describe_node,
    has_conclusions,
    is_result,
    metadata,
    result_attributes,
)
from firnfleet.jobs.terminal.messages import log, name_some


@dataclass
class Additions:
    """The paths and the attributes that were added to a result, or why they cannot be carried."""

    paths: list[Path] = field(default_factory=list)
    attributes: dict[Path, dict[str, Any]] = field(default_factory=dict)
    obstacle: str = ""

    @property
    def names(self) -> list[str]:
        keys = (f"the attribute {at / key}" for at, held in self.attributes.items() for key in held)
        return [*map(str, self.paths), *keys]


@contextmanager
def replacing_result(out: Path) -> Iterator[Path]:
    """Give a new directory to fill with a result, which takes the place of `out` once it is whole.

    What the user added goes along. If it cannot, the old result is set aside.
    """
    if out.is_symlink() and not (is_empty(out) or is_result(out)):
        set_aside(out, "is a link to something that is not a result")  # which stays where it is
    out, spare = link_target(out), None

    def make_way() -> None:
        nonlocal spare
        if added.obstacle:
            set_aside(out, added.obstacle)
        elif added.names:  # not under a scratch name, which a kill would have cleared away
            spare = out.rename(free_name(out))

    with (
        warnings.catch_warnings(),
        replacing_directory(out, before_rename=make_way) as partial,
    ):
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's plain file
        yield partial
        added = _settled_additions(out, partial)
        if not added.obstacle:
            _carry(added, out, partial)
        zarr.consolidate_metadata(partial)
    if spare:
        remove(spare)
        log.info("Kept what was added to %s: %s.", out, name_some(added.names))


def _settled_additions(old: Path, new: Path) -> Additions:
    """Look at the old result, and again if another merge has replaced it meanwhile."""

    def identity() -> tuple[int, int] | None:
        with suppress(FileNotFoundError):
            status = old.stat()
            return status.st_ino, status.st_ctime_ns
        return None

    while before := identity():
        try:
            added = _find_additions(old, new)
        except (OSError, LookupError, TypeError) as error:
            added = Additions(obstacle=f"cannot be read through: {describe(error)}")
        if identity() == before:
            return added
    return Additions()


def _find_additions(old: Path, new: Path) -> Additions:
    then, now = result_attributes(old), result_attributes(new)
    if not then:
        return Additions(obstacle="" if is_empty(old) else "is not a result")
    if has_conclusions(then) and not has_conclusions(now):
        return Additions(obstacle="holds conclusions of its study that the new result lacks")
    # Without a record of what we wrote, all that the new result lacks counts as added.
    is_listed = "contents" in then
    nodes = {
        Path(name): Node(*node) for name, node in then.get("contents", now["contents"]).items()
    }
    added = Additions()
    for name, keys in {Path(): ROOT_KEYS, **{k: v.attributes for k, v in nodes.items()}}.items():
        if not (old / name).is_dir():
            continue
        about = metadata(old / name)
        if is_listed and about and name in nodes and _is_edited(old / name, nodes[name]):
            return Additions(obstacle=f"has been changed in {name}")
        if extra := {k: v for k, v in about.get("attributes", {}).items() if k not in keys}:
            added.attributes[name] = extra
        own = (METADATA,) if about.get("node_type") == "group" else (METADATA, CHUNKS)
        inside = (name / entry.name for entry in sorted((old / name).iterdir()))
        added.paths += [path for path in inside if path.name not in own and path not in nodes]

    for path in added.paths:
        if (new / path).exists() or not (new / path).parent.is_dir():
            added.obstacle = f"holds {path}, for which the new result has no place"
        elif path.parent in nodes and metadata(old / path) and _ensemble(then) != _ensemble(now):
            added.obstacle = f"holds {path}, which was added for other members or draws"
    for name, extra in added.attributes.items():
        held = metadata(new / name).get("attributes")
        if held is None or any(held.get(key, value) != value for key, value in extra.items()):
            added.obstacle = f"has attributes of {name} for which the new result has no place"
    if added.names and not is_listed and _runs(then) != _runs(now):
        added.obstacle = f"is the result of other runs, and holds {name_some(added.names)}"
    return added


def _is_edited(folder: Path, written: Node) -> bool:
    """Say whether an array or a group has changed, other than by losing files."""
    found = describe_node(folder, written.attributes)
    return found.labels != written.labels or (found.files >= written.files and found != written)


def _runs(attributes: dict[str, Any]) -> list[Any]:
    return [(run["created"], run["seed"], run["first"]) for run in attributes["provenance"]["runs"]]


def _ensemble(attributes: dict[str, Any]) -> list[Any]:
    """Return the values that identify the members or draws of a result, and any weights."""
    keys = ("members", "calls", "failed", "effective_members", "chains", "draws")
    sizes = map(attributes["summary"].get, keys)
    trim = map(attributes["provenance"].get, ("burn", "thin", "dropped_chains"))
    return [_runs(attributes), *sizes, *trim]


def _carry(added: Additions, old: Path, new: Path) -> None:
    """Put the additions into the new result, or else note the obstacle and leave it as it was."""
    try:
        for path in added.paths:
            if (old / path).is_dir() and not (old / path).is_symlink():
                shutil.copytree(old / path, new / path, symlinks=True, copy_function=_link_or_copy)
            else:
                _link_or_copy(old / path, new / path)
        if any(metadata(new / path) for path in added.paths):
            import xarray as xr

            xr.open_datatree(new, engine="zarr", consolidated=False, decode_times=False).close()
    except Exception as error:
        added.obstacle = f"holds additions that do not suit the new result: {error!r:.200}"
        for path in added.paths:
            remove(new / path)
        return
    for name, extra in added.attributes.items():
        about = metadata(new / name)
        about["attributes"] |= extra
        (new / name / METADATA).write_text(json.dumps(about, indent=2))


def _link_or_copy(origin: str | Path, copy: str | Path) -> None:
    try:
        os.link(origin, copy, follow_symlinks=False)
    except OSError:
        shutil.copy2(origin, copy, follow_symlinks=False)
