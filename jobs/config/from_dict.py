"""A job that is given as a dict: the keys of a job file, in Python's own types."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.terminal.messages import log


def as_job_file(keys: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Copy a table as TOML would give it, since the run stores it so. None leaves a key out."""
    table = {}
    for name, value in keys.items():
        key = f"{prefix}{name}"
        if not isinstance(name, str):
            raise InputError(f"{key}: a key must be text, not a {type(name).__name__}.")
        if prefix == "parameters." and isinstance(value, np.ndarray) and value.ndim:
            log.warning("%s reaches the function as a list, not as an array.", key)
        if value is not None or prefix == "parameters.":
            table[name] = _plain(value, key)
    return table


def _plain(value: Any, key: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return as_job_file(value, f"{key}.")
    if isinstance(value, list | tuple | range):
        return [_plain(item, key) for item in value]
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)  # noqa: PTH100
    if isinstance(value, bool | int | float | str | datetime.date | datetime.time):
        return value
    raise InputError(
        f"{key}: a job holds numbers, texts, lists and dicts, not a {type(value).__name__}. "
        "To hand a function anything else, bind it with functools.partial."
    )
