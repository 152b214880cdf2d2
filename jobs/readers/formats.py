"""Open a data file, whose format is found from its contents and not from its name."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.jobs.readers import limits
from firnfleet.jobs.readers.array_files import read_arrays
from firnfleet.jobs.readers.delimited import read_delimited
from firnfleet.jobs.readers.lipd import read_lipd
from firnfleet.jobs.readers.sheet import Dialect, Sheet
from firnfleet.jobs.readers.workbook import read_workbook

_ARRAY_FILES = (
    b"CDF\x01",
    b"CDF\x02",
    b"CDF\x05",
    b"\x89HDF",
    b"MATLAB 5.0 MAT",
    b"MATLAB 7.3 MAT",
)
_UNREADABLE = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf"): "is compressed. Unpack it first",
    (b"%PDF",): "is a PDF. Download the data file itself",
    (b"version https://git-lfs",): "is only a Git LFS pointer. Fetch the data with git lfs pull",
}


def open_sheets(file: Path, wanted: str | None, dialect: Dialect) -> list[Sheet]:
    """Return the tables of a file that have the name `wanted`, or all of them."""
    with _reporting_errors(file):
        kind = _identify(file)
        if kind == "workbook":
            sheets = read_workbook(file, wanted, dialect)
        elif kind == "arrays":
            sheets = _named(read_arrays(file, wanted), wanted)
        else:
            read = read_lipd if kind == "lipd" else read_delimited
            sheets = _named(read(file, dialect), wanted)
    for sheet in sheets:
        for field in sheet.fields:
            field.missing += tuple(dialect.missing or ())
            field.has_usual_codes = dialect.missing is None or len(dialect.missing) > 0
    return sheets


@contextmanager
def _reporting_errors(file: Path) -> Iterator[None]:
    """Turn the errors of the file system, and those of a damaged archive, into messages."""
    try:
        yield
    except FileNotFoundError:
        hint = nearest(file.name, [path.name for path in file.parent.glob("*")])
        hint = hint if hint.startswith("Did you mean") else "Check the path."
        raise InputError(f"There is no file {file}. {hint}") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"{file.name} is damaged or cut short ({error}). Get it again.") from None


def _identify(file: Path) -> str:
    """Return "text", "workbook", "lipd" or "arrays", for a file that is within the limits."""
    if file.is_dir():
        if not any((file / name).exists() for name in ("zarr.json", ".zgroup")):
            inside = f" Did you mean {file / 'result.zarr'}?" * (file / "result.zarr").is_dir()
            raise InputError(f"{file} is a folder, not a data file.{inside}")
        return "arrays"
    limits.check_size(f"{file.name} has", file.stat().st_size, limits.MAX_FILE_BYTES, "bytes")
    if not file.is_file():
        raise InputError(f"{file} is not a regular file. Save the data to one.")
    with file.open("rb") as stream:
        start = stream.read(32)
    for signatures, advice in _UNREADABLE.items():
        if start.startswith(signatures):
            raise InputError(f"{file.name} {advice}.")
    if start.startswith(b"PK\x03\x04"):
        return _identify_archive(file)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return "workbook"
    return "arrays" if start.startswith(_ARRAY_FILES) else "text"


def _identify_archive(file: Path) -> str:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())  # zipfile unpacks no more
        limits.check_size(f"{file.name} unpacks to", size, limits.MAX_UNPACKED_BYTES, "bytes")
        names = archive.namelist()
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{file.name} has a password. Unpack it first.")
        if any(name.endswith(".jsonld") for name in names):
            return "lipd"
        if "content.xml" in names or any(name.startswith("xl/") for name in names):
            return "workbook"
    raise InputError(f"{file.name} is a zip archive, but neither a workbook nor LiPD. Unpack it.")


def _named(sheets: list[Sheet], wanted: str | None) -> list[Sheet]:
    if wanted is None:
        return sheets
    if not sheets[0].name:
        raise InputError(f"{sheets[0].file.name} is one table, and has no sheets. Remove sheet.")
    named = [sheet for sheet in sheets if wanted in (sheet.name, sheet.name.rpartition(".")[0])]
    if not named:
        hint = nearest(wanted, [sheet.name for sheet in sheets])
        raise InputError(f"{sheets[0].file.name} has no sheet '{wanted}'. {hint}")
    return named
