"""The version of the stored format, which runs and results share."""

from pathlib import Path

from firnfleet.ensemble.errors import InputError

FORMAT_VERSION = 3
MANIFEST = "run.json"


def check_format(version: object, path: Path) -> None:
    """Refuse a run or a result that a later release wrote."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this firnfleet reads up to "
            f"version {FORMAT_VERSION}. Upgrade firnfleet."
        )
