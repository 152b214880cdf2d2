"""The 750,000 mixed paths of Markle & Steig (2022, Sect. A9.2), on two workers."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import firnfleet
from benchmarks.measure import show


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        firnfleet.new("mixing", folder / "job")
        command = [sys.executable, "-m", "firnfleet", "run", str(folder / "job" / "job.toml")]
        options = ["--out", str(folder / "run"), "--workers", "2", "--set", "sweep.members=15000"]
        start = time.perf_counter()
        subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL)
        show("15,000 pairs, 50 mixtures each", time.perf_counter() - start, "s")
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        show("CPU time of all processes", usage.ru_utime + usage.ru_stime, "s")
        result = xr.open_datatree(folder / "run" / "result.zarr", engine="zarr")
        show("Mixed paths", int(result["members"]["d18O"].notnull().sum()))
        for key, value in sorted(result["mixing"].data_vars.items()):
            show(str(key), float(value), "K")


if __name__ == "__main__":
    main()
