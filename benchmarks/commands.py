"""Whole commands, from their start to the report, against those of the release.

    python -m benchmarks.commands [--repeats N] [ROW ...]

These are wall times, so the machine should be otherwise idle. The release is unpacked from git's
history and runs with this environment's packages. The two take turns, so that a drift of the
machine reaches both. Each first makes one short run that is not timed, which leaves Python's
bytecode and, for the checkout, the compiled kernels.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.measure import WITH_BYTECODE, shared, show_spread
from benchmarks.real_data import example
from benchmarks.scale import write_job

RELEASE = "def7873"
CHECKOUT = Path(__file__).resolve().parents[1]

_FEW_MEMBERS = ["--set=sweep.members=8"]
_FEW_DRAWS = ["--set=chains.count=1", "--set=chains.warmup=4", "--set=chains.draws=10"]
RUNS = {
    "dome-fuji": ("dome-fuji", [], _FEW_MEMBERS),
    "dome-fuji-16384": ("dome-fuji", ["--set=sweep.members=16384"], _FEW_MEMBERS),
    "south-pole": ("south-pole", [], _FEW_DRAWS),
    "huascaran": ("huascaran", [], _FEW_DRAWS),
    "little-dome-c": ("little-dome-c", [], _FEW_DRAWS),
}
"""For each row: its example, the flags of the timed run, and those of the short one."""
MERGE = "merge-1gb"
_MERGED_MEMBERS = 25_000  # of 5,000 values each


def unpack_release(folder: Path) -> Path:
    archive, tree = folder / "release.tar", folder / "release"
    if subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=CHECKOUT).returncode:
        print(f"Skipped: this copy's history does not have the release, {RELEASE}.")
        raise SystemExit(0)
    tree.mkdir()
    subprocess.run(["tar", "-xf", archive, "-C", tree], check=True)
    return tree


def command(tree: Path, folder: Path, words: Sequence[object]) -> tuple[float, float]:
    """Run the firnfleet of `tree`. Return the wall time, and the CPU time of all its processes."""
    variables = {"PYTHONPATH": str(tree), "FIRNFLEET_CACHE": str(folder / "cache")}
    began, used = time.perf_counter(), os.times()
    done = subprocess.run(
        [sys.executable, "-P", "-m", "firnfleet", *map(str, words)],
        env=os.environ | WITH_BYTECODE | variables,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{done.args} failed in {tree}:\n{done.stderr}")
    return time.perf_counter() - began, sum(os.times()[2:4]) - sum(used[2:4])


def compare(row: str, trees: dict[str, Path], folder: Path, repeats: int) -> None:
    timed: dict[str, list[object]] = {}
    for name, tree in trees.items():
        out = folder / "runs" / name
        if row == MERGE:
            job = write_job(folder, "wide", _MERGED_MEMBERS)
            command(tree, folder, ["run", job, "--out", out, "--part=1/1", "--workers=2"])
            timed[name] = ["merge", out, "--no-report"]
        else:
            title, flags, short = RUNS[row]
            run = ["run", example(shared(), title), "--out", out]
            command(tree, folder, [*run, *short])
            timed[name] = [*run, *flags]

    times: dict[str, list[tuple[float, float]]] = {name: [] for name in trees}
    for _ in range(repeats):
        for name, tree in trees.items():
            out = folder / "runs" / name
            shutil.rmtree(out / "result.zarr" if row == MERGE else out, ignore_errors=True)
            times[name].append(command(tree, folder, timed[name]))
    shutil.rmtree(folder / "runs")

    for name, found in times.items():
        show_spread(f"{row}: {name}", (wall for wall, _ in found), "s")
        show_spread("  CPU time", (cpu for _, cpu in found), "s")
    pairs = zip(times["release"], times["checkout"], strict=True)
    show_spread(f"{row}: speed-up", (old[0] / new[0] for old, new in pairs), "×")


def main() -> None:
    known = [*RUNS, MERGE]
    parser = argparse.ArgumentParser(description="Time whole commands against the release's.")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(known)}")
    parser.add_argument("--repeats", type=int, help="default: 3, and 9 of the unsteady merge")
    given = parser.parse_args()
    if unknown := [row for row in given.rows if row not in known]:
        parser.error(f"there is no row {unknown[0]}. Choose from {', '.join(known)}.")
    if given.repeats is not None and given.repeats < 1:
        parser.error("--repeats must be 1 or more.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trees = {"release": unpack_release(folder), "checkout": CHECKOUT / "src"}
        for row in given.rows or known:
            compare(row, trees, folder, given.repeats or (9 if row == MERGE else 3))


if __name__ == "__main__":
    main()
