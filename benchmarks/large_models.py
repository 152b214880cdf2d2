"""The data folder's jobs of large models, by `run` and on the test cluster in each mode.

    python -m benchmarks.large_models [--ways run,array,...] [JOB ...]

Each result is checked against the job's exact answer. In the ways with kills, the ice sheet's
drivers, workers, launchers and ranks are killed at random instants, and it must still end as an
unbroken run does. The default mpiexec listens on every interface, so use a machine or a network
namespace that has loopback alone.
"""

import argparse
import itertools
import os
import random
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import firnfleet
from benchmarks.measure import shared

WAYS = ("run", "array", "mpi", "dask", "kills", "array-kills", "mpi-kills")
TEST_CLUSTER = Path(__file__).parents[1] / "slurm/test-cluster"
_MINUTES = {"04-restart": 1, "ice-sheet": 2}
_ON_SMALL_NODES = ("02-ranks", "03-threads-and-gpus")
_FIRNFLEET = (sys.executable, "-m", "firnfleet")


@contextmanager
def cluster(*flags: str) -> Iterator[None]:
    """Start a test cluster, unless one is set up already."""
    if os.environ.get("FIRNFLEET_TEST_SLURM"):
        yield
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        said = subprocess.check_output([TEST_CLUSTER, "start", folder, *flags], text=True)
        os.environ.update(word.split("=") for word in said.split()[1:])
        try:
            yield
        finally:
            subprocess.run([TEST_CLUSTER, "stop", folder])


def ice_thickness(softness: float, centuries: int, bed: np.ndarray) -> np.ndarray:
    """Step the solver's equation here, with no ranks and no restarts."""
    history = [np.full(24, 1000.0)]
    for _ in range(centuries):
        history.append(history[-1] + (20 + softness * np.diff(np.pad(history[-1] + bed, 1), 2)))
    return np.array(history[1:])


def check_chains(name: str, out: Path) -> None:
    result = firnfleet.open_result(out)
    expected = {
        "09": {"a": (1, 0.1), "b": (-2, 0.3)},
        "10": {"a": (1, 0.05 / 500**0.5), "b": (-2, 0.05 * (3 / 500) ** 0.5)},
        "11": {"azimuth": (355, 10.5)},
        "12": {"shares": ([0.65, 0.3, 0.05], [0.104, 0.1, 0.0476])},
    }[name[:2]]
    assert result.attrs["summary"]["converged"]
    assert not any("bound" in text for text in result.attrs["summary"]["warnings"]) or "12" in name
    for key, (mean, sd) in expected.items():
        found = result["summary"][key]
        assert (abs(found.sel(statistic="mean") - mean) < 0.4 * np.array(sd)).all(), found.values
        np.testing.assert_allclose(found.sel(statistic="sd"), sd, rtol=0.15)


def check_dates(name: str, out: Path) -> None:
    first = {"05": ("0950-01-01", "noleap"), "06": ("1257-07-01", "proleptic_gregorian")}
    file = firnfleet.export(out, out / "result.nc")
    coder = xr.coders.CFDatetimeCoder(use_cftime=True)
    exported = xr.load_dataset(file, group="members", decode_times=coder)
    for data in (firnfleet.open_result(out)["members"], exported):
        date = data["time"].values[0]
        assert (str(date)[:10], date.calendar) == first[name[:2]]
        assert name[:2] == "06" or data["time_bounds"].values[0, 1] == date


def check(name: str, out: Path, ranks: int) -> None:
    if name[:2] in ("09", "10", "11", "12"):
        return check_chains(name, out)
    members = firnfleet.open_result(out)["members"].to_dataset()
    assert (members["status"] == "ok").all(), members["error"].values
    softness = members["softness"].values
    match name[:2]:
        case "01" | "02":
            volumes = [ice_thickness(each, 3, np.zeros(24))[-1].sum() for each in softness]
            np.testing.assert_array_equal(members["volume"], volumes)
            assert (members["ranks"] == ranks).all()
        case "03":
            assert (members["threads"] == 2).all()
            calls = members.to_dataframe().itertuples()
            for a, b in itertools.combinations(calls, 2):
                overlap = a.node == b.node and a.began < b.ended and b.began < a.ended
                assert a.gpus.isdecimal() and not (overlap and a.gpus == b.gpus)
        case "04":
            np.testing.assert_array_equal(members["thickness"], 90 * softness)
        case "05" | "06":
            check_dates(name, out)
        case "07":
            assert not list(out.rglob("bed.bin")) and (members["size"] == 2e8).all()
        case "08":
            sizes = [sum(f.stat().st_size for f in (out / d).rglob("*")) for d in ("parts", ".")]
            assert members["speed"].dtype == "float32" and sizes[0] < 10.5e6, sizes
        case "ic":
            bed = 100 * np.cos(np.arange(24) / 4)
            exact = [ice_thickness(each, 100, bed) for each in softness]
            np.testing.assert_array_equal(members["thk"], np.float32(exact))
            assert len(list(out.glob("files/member-*/series.nc"))) == 2
    return None


def ranks_in(out: Path) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            words = process.cmdline()
            if words[1:] and words[1].endswith("solver.py") and str(out) in process.cwd():
                found.append(process)
    return found


def kill_one(out: Path, rng: random.Random) -> bool:
    """Kill a driver, a worker, a launcher or a rank of this run, if it is computing."""
    folders = [rank.cwd() for rank in ranks_in(out)]
    assert all(folders.count(each) <= 2 for each in folders), "two calls in one folder"
    drivers = [
        each
        for each in psutil.process_iter(["cmdline"])
        if (words := each.info["cmdline"] or [])[1:2] == ["-m"] or words[1:3] == ["-P", "-m"]
        if "run" in words[3:5] and any(word.endswith(str(out)) for word in words)
    ]
    family = [p for each in drivers for p in each.children(recursive=True) if p.name() != "sh"]
    if folders and drivers:
        rng.choice([*drivers, *family]).kill()
    return bool(folders and drivers)


def with_kills(command: list[str], out: Path) -> str:
    """Repeat a command until it succeeds, with a kill every few seconds."""
    rng, kills = random.Random(0), 0
    for tries in range(1, 50):
        with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as ours:
            while ours.poll() is None:
                with suppress(psutil.TimeoutExpired):
                    ours.wait(rng.uniform(4, 24))
                with suppress(psutil.Error):
                    kills += kill_one(out, rng)
        time.sleep(2)
        assert not ranks_in(out), "a rank has outlived its call"
        if ours.returncode == 0:
            return f"{kills} kills, {tries} command(s), "
    raise AssertionError("it does not end")


def carry_out(job: Path, way: str, out: Path, ranks: int) -> str:
    """Finish a job in one of the `WAYS`, and say what that took."""
    flags = [
        str(job),
        f"--out={out}",
        "--no-report",
        *[f"--set=resources.ranks={ranks}"] * (ranks > 2),
    ]
    if way == "kills":
        return with_kills([*_FIRNFLEET, "run", *flags, "--workers=2"], out).rstrip(", ")
    if way == "run":
        flags += ["--max-time=20s"] * (job.stem == "04-restart")
        flags += ["--workers=2"] * (job.stem in ("03-threads-and-gpus", "ice-sheet"))
        for tries in itertools.count(1):
            command, env = (
                [*_FIRNFLEET, "run", *flags],
                os.environ | {"CUDA_VISIBLE_DEVICES": "0,1"},
            )
            if (done := subprocess.run(command, env=env, capture_output=True)).returncode != 75:
                assert not done.returncode, done.stderr.decode()
                return f"{tries} run(s)"
    site, partition = out.with_suffix(".toml"), "small" if job.stem in _ON_SMALL_NODES else "test"
    site.write_text(f'partition = "{partition}"\n' + "max_retries = 50\n" * ("kills" in way))
    flags += [f"--mode={way.partition('-')[0]}", f"--site={site}", "--wait"]
    flags += [f"--time={_MINUTES.get(job.stem, 20)}", *["--workers=2"] * (ranks == 2)]
    command, said = [*_FIRNFLEET, "submit", *flags], ""
    if "kills" in way:
        said = with_kills(command, out)
    else:
        done = subprocess.run(command, capture_output=True)
        assert not done.returncode, done.stderr.decode()
    logs = "".join(log.read_text() for log in out.glob("slurm/*.log"))
    return f"{said}{logs.count('Requeueing job') + logs.count('Replacing ')} requeue(s)"


def trial(job: Path, way: str, ranks: int) -> bool:
    out, began = job.with_name(f"{job.stem}-{way}-{ranks}"), time.monotonic()
    try:
        said = carry_out(job, way, out, ranks)
        assert not ranks_in(out), "a rank has outlived its call"
        check(job.stem, out, ranks)
    except AssertionError as error:
        said = f"FAILED in {out}: {error!r}"
    label = f"{job.stem}{f', {ranks} ranks' * (ranks > 2)}"
    print(f"{label:<24}{way:<12}{time.monotonic() - began:5.0f} s  {said}", flush=True)
    return not said.startswith("FAILED")


def main() -> None:
    parser = argparse.ArgumentParser(description="Run the jobs of large models.")
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="the start of a job's name")
    parser.add_argument("--ways", default=",".join(WAYS))
    parser.add_argument("--at-once", type=int, default=2)
    given = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="large-models-"))
    for file in (shared() / "cases/hpc").glob("*.*"):
        shutil.copyfile(file, folder / file.name)
    runpy.run_path(str(folder / "make_bed.py"))
    trials = [
        (job, way, ranks)
        for job in sorted(folder.glob("*.toml"))
        if job.name.startswith(tuple(given.jobs) or "")
        for way in given.ways.split(",")
        if "kills" not in way or job.stem == "ice-sheet"
        for ranks in ((2, 6) if job.stem == "02-ranks" and way != "run" else (2,))
    ]
    with cluster(), ThreadPoolExecutor(given.at_once) as threads:
        if not all(list(threads.map(trial, *zip(*trials, strict=True)))):
            sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
