"""The result of one study as the data of another."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def open_group(
    path: Path, groups: Iterable[str], names: Iterable[str], *, key: str, study: str
) -> xr.Dataset:
    """Open, lazily, the first of `groups` that has all of `names`, in a result of `study`."""
    import xarray as xr

    advice = f"Give the result.zarr of a {study} run, or a table."
    try:
        tree = xr.open_datatree(path, engine="zarr", consolidated=False, chunks=None)
    except (OSError, ValueError, KeyError):
        raise InputError(f"{key}: the folder {path} is not a result. {advice}") from None
    wanted = list(names)
    for group in groups:
        if group in tree.children and all(name in tree[group].variables for name in wanted):
            return tree[group].to_dataset()
    raise InputError(f"{key}: {path} does not hold {', '.join(wanted)}. {advice}")
