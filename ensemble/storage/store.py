"""The store of a run: parts that are written once, whole, by the worker that computed them.

A part holds some members of a sweep, or some iterations of one chain. It is a Zarr group in a
single zip file, so that one rename commits it and quotas count it as one file. A range gives the
same numbers whoever computes it, so parts may repeat and overlap, and nothing takes a lock. Records
are read with the standard library alone, which keeps `status` quick.
"""

from __future__ import annotations

import errno
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from firnfleet.ensemble.errors import RunError
from firnfleet.ensemble.storage.durable import make_directory, write_file
from firnfleet.ensemble.storage.faults import disk_errors, list_names, read_errors, with_retries
from firnfleet.ensemble.storage.findings import Findings, reason_to_distrust
from firnfleet.ensemble.storage.parts import Part

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

Record = dict[str, Any]
Value = TypeVar("Value")

_NAME = re.compile(r"(members|rounds|(?:chain|stage|particles|search|trials)\d+)-(\d+)-(\d+)\.zip")


class DamagedPart(RunError):
    """A part is missing, or was read and found to be corrupt."""


@dataclass(frozen=True)
class Store:
    """The parts in one directory. `job` is a fingerprint that keeps other jobs' parts out.

    `findings` on the model may invalidate some parts.
    """

    directory: Path
    job: str
    findings: Findings | None = None

    def parts(self) -> list[Part]:
        """List what has been committed, without opening it."""
        names = map(_NAME.fullmatch, list_names(self.directory))
        return sorted(Part(name[1], int(name[2]), int(name[3])) for name in names if name)

    def size(self, part: Part) -> int:
        """Return the bytes of a part's file, or 0 if that cannot be told."""
        with suppress(OSError):
            return (self.directory / part.name).stat().st_size
        return 0

    def commit(
        self,
        part: Part,
        arrays: Mapping[str, NDArray[Any]],
        record: Record,
        *,
        overwrite: bool = True,
    ) -> None:
        """Store arrays, and a record in JSON that can be read without them."""
        from firnfleet.ensemble.storage import chunks

        if self.findings and self.findings.edits:
            record = record | {"edits": self.findings.edits}
        entries = {}
        for number, values in enumerate(arrays.values()):
            described, files = chunks.whole_array(values)
            for key, entry in {"zarr.json": json.dumps(described).encode(), **files}.items():
                entries[f"{number}/{key}"] = entry
        attributes = {
            "job": self.job,
            "part": part.name,
            "arrays": list(arrays),
            "entries": sorted([*entries, "zarr.json"]),  # a lost chunk cannot pass for fill values
            "record": json.dumps(record),
        }
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for key, entry in {**entries, "zarr.json": json.dumps(group).encode()}.items():
                archive.writestr(key, entry)
        make_directory(self.directory)
        write_file(self.directory / part.name, content.getvalue(), overwrite=overwrite)

    def record(self, part: Part, *, verify: bool = False) -> Record:
        """Read a part's record. With `verify`, test the checksums of all its chunks as well."""

        def extract(archive: zipfile.ZipFile, attributes: dict[str, Any]) -> Record:
            if verify and (entry := archive.testzip()):
                raise zipfile.BadZipFile(f"wrong checksum in {entry}")
            return json.loads(attributes["record"])

        return self._read_archive(part, extract)

    def read(
        self, part: Part, wanted: Callable[[str], bool] = lambda name: True, *, verify: bool = False
    ) -> dict[str, NDArray[Any]]:
        """Read the arrays whose names are `wanted`. With `verify`, test the others as well."""
        import numpy as np

        from firnfleet.ensemble.storage import chunks

        def extract(
            archive: zipfile.ZipFile, attributes: dict[str, Any]
        ) -> dict[str, NDArray[Any]]:
            arrays, unread = {}, set(attributes["entries"]) - {"zarr.json"}
            for number, name in enumerate(attributes["arrays"]):
                if wanted(name):
                    described = json.loads(archive.read(about := f"{number}/zarr.json"))
                    shape, dtype = tuple(described["shape"]), chunks.type_of(described)
                    key = f"{number}/{chunks.chunk_key([0] * len(shape))}"
                    arrays[name] = (
                        chunks.decode(archive.read(key), described["codecs"], dtype, shape)
                        if all(shape)
                        else np.empty(shape, dtype)
                    )
                    unread -= {about, key}
            for key in unread if verify else ():
                archive.read(key)
            return arrays

        return self._read_archive(part, extract)

    def types(self, part: Part) -> dict[str, DTypeLike]:
        """Return the type of each of a part's arrays, without reading them."""
        from firnfleet.ensemble.storage.chunks import type_of

        def extract(archive: zipfile.ZipFile, attributes: dict[str, Any]) -> dict[str, DTypeLike]:
            names = enumerate(attributes["arrays"])
            return {name: type_of(json.loads(archive.read(f"{n}/zarr.json"))) for n, name in names}

        return self._read_archive(part, extract)

    def read_records(
        self, parts: Iterable[Part] | None = None, *, verify: bool
    ) -> tuple[dict[Part, Record], dict[Part, str]]:
        """Return the records of the valid parts, and what is wrong with each of the others.

        An I/O error says nothing about a part, so it raises `Unreadable` instead.
        """
        records, damage = {}, {}
        found = self.findings.by_edits() if self.findings else {}
        for part in self.parts() if parts is None else parts:
            try:
                record = self.record(part, verify=verify)
                if reason := reason_to_distrust(record, found):
                    raise DamagedPart(reason)
                records[part] = record
            except DamagedPart as error:
                damage[part] = str(error)
        return records, damage

    def set_aside(self, part: Part) -> None:
        """Take a damaged part out of the store, but keep its file."""
        path = self.directory / part.name
        with disk_errors(path), suppress(FileNotFoundError):
            path.replace(path.with_name(f"{part.name}.damaged"))

    def withdraw(self, part: Part) -> None:
        """Remove a part whose numbers do not hold, so that it is computed again."""
        with disk_errors(self.directory / part.name):
            (self.directory / part.name).unlink(missing_ok=True)

    def _read_archive(
        self, part: Part, extract: Callable[[zipfile.ZipFile, dict[str, Any]], Value]
    ) -> Value:
        """Open and validate a part, and return `extract(archive, attributes)`."""
        path = self.directory / part.name

        def attempt() -> Value:
            try:
                with _WatchedFile(io.FileIO(path)) as source, _reporting_damage(source, part):
                    archive = zipfile.ZipFile(source)
                    attributes = json.loads(archive.read("zarr.json"))["attributes"]
                    if (attributes["job"], attributes["part"]) != (self.job, part.name):
                        raise ValueError("it belongs to another job, or was renamed")
                    if attributes["entries"] != sorted(archive.namelist()):
                        raise ValueError("a chunk is missing")
                    return extract(archive, attributes)
            except FileNotFoundError:
                if part.name in list_names(self.directory):
                    raise OSError(errno.ESTALE, "it is listed, but cannot be opened") from None
                raise DamagedPart(f"{path} ({part}) has gone.") from None

        with read_errors(path):
            return with_retries(attempt)


class _WatchedFile(io.BufferedReader):
    """A file that remembers an I/O error, which `zipfile` may misreport as a bad archive."""

    fault: OSError | None = None

    def read(self, size: int | None = -1) -> bytes:
        try:
            return super().read(size)
        except OSError as error:
            self.fault = error
            raise

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return super().seek(offset, whence)
        except OSError as error:
            if error.errno != errno.EINVAL:  # which comes of a wrong offset in the archive
                self.fault = error
            raise


@contextmanager
def _reporting_damage(source: _WatchedFile, part: Part) -> Iterator[None]:
    """Turn an error into `DamagedPart`, unless an I/O error caused it."""
    try:
        yield
    except _SIGNS_OF_DAMAGE as error:
        if source.fault:
            raise source.fault from None
        if isinstance(error, RunError):
            raise
        raise DamagedPart(f"{source.name} ({part}) is damaged: {error}.") from error


# What `zipfile` raises depends on which byte is wrong.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    OSError,
    EOFError,
    KeyError,
    ValueError,
    RuntimeError,
)
