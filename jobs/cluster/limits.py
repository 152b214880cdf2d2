"""Time limits of SLURM jobs, and how long before its limit a job starts to checkpoint."""

import math
import re

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.durations import parse_duration

_MARGIN = 60  # seconds, as in the scripts' `--signal`
_EARLY = 30  # seconds by which SLURM's signal usually comes early, at most
_WITH_DAYS = re.compile(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?")
_WITHOUT_DAYS = re.compile(r"()(?:(\d+):(?=\d+:))?(\d+)(?::(\d+))?")


def slurm_seconds(text: str) -> int | None:
    """Read a time as SLURM writes it: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. Else return None."""
    if not (match := _WITH_DAYS.fullmatch(text) or _WITHOUT_DAYS.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (int(field or 0) for field in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def parse_limit(text: str, key: str) -> int:
    """Return the whole minutes in a limit written as for sbatch, or like `1h30m`."""
    seconds = slurm_seconds(text.strip())
    if seconds == 0 or re.fullmatch(r"\s*\d+\.\d+\s*", text):
        raise InputError(f"{key}: give whole minutes above zero, or add a unit, as in 1.5h.")
    return math.ceil((seconds or parse_duration(text, key)) / 60)


def format_limit(minutes: int) -> str:
    """Write a limit for sbatch."""
    return f"{minutes // 60}:{minutes % 60:02d}:00"


def margin(seconds: int) -> int:
    """Return the seconds at the end of a time limit that are reserved for the checkpoint."""
    return min(_MARGIN, seconds // 3)


def signal_seconds(seconds: int) -> int:
    """Return the seconds for `--signal`. SLURM may signal early, so a short job asks for fewer."""
    return max(1, min(_MARGIN, seconds // 3 - _EARLY))
