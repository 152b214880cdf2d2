"""The files of a merged result, and which of them firnfleet wrote."""

from pathlib import Path


def is_result(path: Path) -> bool:
    """Say whether firnfleet wrote the store at `path`."""
    try:
        return b'"format_version"' in (path / "zarr.json").read_bytes()
    except OSError:
        return False


def count_chunks(path: Path) -> int:
    """Count the files of a store that hold values."""
    files = (file for file in path.rglob("[!.]*") if file.is_file())
    return sum(file.name != "zarr.json" for file in files)
