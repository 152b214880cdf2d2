"""Opening a merged result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.formats import MANIFEST, check_format
from firnfleet.jobs.results.files import has_lost_files, metadata

if TYPE_CHECKING:
    import xarray as xr


def find_result(path: str | Path) -> Path:
    """Return `path`, or the result inside it if it is a run directory or a weighed sweep."""
    inside = Path(path) / "result.zarr"
    return inside if inside.is_dir() or inside.with_name(MANIFEST).exists() else Path(path)


def open_result(path: str | Path) -> "xr.DataTree":
    """Open a result, or that of a run directory, lazily.

    Unlike plain `xarray.open_datatree`, this refuses a store that has lost chunks, or that another
    merge has replaced since. It also gives all units and dates as the model gave them.
    """
    import xarray as xr

    from firnfleet.jobs.results.reading import DateCoder, SingleMergeStore

    path = find_result(path)
    if "format_version" not in metadata(path).get("attributes", ()):
        raise InputError(f"There is no result at {path}. `firnfleet merge RUN` writes one.")
    store: Any = SingleMergeStore(path)
    result = xr.open_datatree(
        store,
        engine="zarr",
        consolidated=False,
        decode_times=DateCoder(),
        decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
    )
    result.encoding["source"] = str(store.root)
    check_format(result.attrs["format_version"], path)
    if has_lost_files(path):
        raise InputError(f"{path} has lost some of its files. Copy it again, or merge again.")
    return result
