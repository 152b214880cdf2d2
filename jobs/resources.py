"""How the keys of `[resources]` are read."""

import math
import re
from collections.abc import Mapping
from typing import Any

from firnfleet.ensemble.model.resources import Resources

_MEBIBYTES = {"K": 2**-10, "M": 1, "G": 2**10, "T": 2**20}


def mebibytes(text: str) -> int:
    """Read an amount of memory, such as `2G` or `1.5 GB`. As for SLURM, a G is 1024 M."""
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([KMGT])(?:I?B)?\s*", text.upper())
    if not found or not float(found[1]):
        raise ValueError(f'{text!r} will not do. Write a number above 0 and a unit, as in "2G"')
    return math.ceil(float(found[1]) * _MEBIBYTES[found[2]])


def resources_of(job: Mapping[str, Any]) -> Resources:
    """Return the needs of one call, from the keys of a stored job."""
    keys = job.get("resources", {})
    return Resources(**keys | ({"memory": mebibytes(keys["memory"])} if "memory" in keys else {}))
