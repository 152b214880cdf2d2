"""Damaged synthetic files through the reader, which may only read or refuse each of them.

`python -m benchmarks.reader_fuzzing [SECONDS [SEED]]` keeps the files that fail, and names them.
"""

import faulthandler
import io
import json
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr
import xlsxwriter

from benchmarks.measure import show
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.commands.inspect import describe, inspect
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.config.member_table import read_members
from firnfleet.jobs.readers import Column, read_table

MEMORY_BYTES, SECONDS_A_FILE = 2 * 10**9, 5
NAMES = ["depth", "age", "d18O", "dD"]
ROWS = [[row + 0.5, 12 * row, -35.25 - row % 3, -275.5 - 8 * (row % 3)] for row in range(12)]
HEADERS = [
    [["Depth (m)", "Age (yr BP)", "δ18O", "dD"]],
    [["Top", "Gas", "", ""], NAMES, ["(m)", "(ka b2k)", "(‰)", "(per mil)"]],
    [["# depth_cm", "age_BP", "d18O", "dD"]],
]
PREAMBLES = [
    "",
    "Core 7, 1999\nMissing values are -77.\n\nDATA:\n1. North\nColumn 1: Depth (m)\n\n",
    "# Template Version 4.0\n## age\tgas age,,,year Common Era,,ice cores,,,N,\n",
    "/* DATA DESCRIPTION:\nCitation:\tA (2020) doi:10.0000/x\n*/\n",
]
TOKENS = [*'\t\n\r ,;|"#%()[]-.:=*1ea\0−', "\n\n", "NaN", "1e999", "-999", "2.", "Age", "CL1048576"]
KEYS = {"header": [0, 1, 3, 8, 99], "delimiter": list("\t ,;:"), "decimal": list(".,")}


class HangError(BaseException):
    """No handler of the reader's may swallow it."""


def text(rng: random.Random) -> bytes:
    lines = []
    for _ in range(rng.randint(1, 3)):
        mark, width = rng.choice([*((mark, 0) for mark in ",;\t "), (" ", 12)])
        rows = [*rng.choice(HEADERS), *ROWS[: rng.randint(1, len(ROWS))], []]
        lines += [mark.join(f"{cell:>{width}}" for cell in row) for row in rows]
    return (rng.choice(PREAMBLES) + "\n".join(lines)).encode()


def binary_samples(folder: Path) -> dict[str, bytes]:
    columns = dict(zip(NAMES, np.array(ROWS).T, strict=True))
    with xlsxwriter.Workbook(folder / "xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([*HEADERS[1], *ROWS]):
            sheet.write_row(number, 0, row)
    described = [{"number": at, "variableName": name} for at, name in enumerate(NAMES, 1)]
    table = {"filename": "a.csv", "columns": described}
    with zipfile.ZipFile(folder / "lipd", "w") as archive:
        archive.writestr("a.jsonld", json.dumps({"paleoData": [{"measurementTable": [table]}]}))
        archive.writestr("a.csv", "\n".join(",".join(map(str, row)) for row in ROWS))
    scipy.io.savemat(folder / "matlab", columns, appendmat=False)
    dataset = xr.Dataset({name: ("depth", values) for name, values in columns.items()})
    dataset.to_netcdf(folder / "netcdf", engine="scipy")
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def damaged(data: bytes, rng: random.Random) -> bytes:
    """Overwrite, insert, repeat or delete a few stretches: in an archive, of one of its members."""
    if data.startswith(b"PK") and rng.random() < 0.8:
        stream = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
            chosen = rng.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
            for name in old.namelist():
                new.writestr(
                    name, damaged(old.read(name), rng) if name == chosen else old.read(name)
                )
        return stream.getvalue()
    for _ in range(rng.randint(1, 6)):
        start = rng.randrange(len(data) + 1)
        stop, token = start + rng.choice([0, 1, 1, 5, 60]), rng.choice(TOKENS).encode()
        times = rng.choices([1, 3, 3000], [40, 9, 1])[0]
        patch = rng.choice([b"", token, token, data[start:stop], rng.randbytes(1)])
        data = data[:start] + patch * times + data[stop:]
    return data


def outcome(file: Path, rng: random.Random, is_text: bool) -> str:
    """Read a file in every way that a user can."""
    try:
        if is_text:
            key = rng.choice(list(KEYS))
            with suppress(InputError):
                read_members(parse_job({"study": "", "sweep": {"table": file}}, Path()), None)
            with suppress(InputError):
                keys = {key: rng.choice(KEYS[key]), "names": {"depth": 1}}
                len(read_table(file, {"depth": Column("m")}, key="data.x", **keys).others)
        found = inspect(file)
        json.dumps(found, allow_nan=False)
        return "read" if describe(found) else "traceback"
    except InputError:
        return "refused"
    except HangError:
        return "hang"
    except MemoryError:
        return "out of memory"
    except Exception:
        traceback.print_exc(limit=-3)
        return "traceback"


def main() -> None:
    def interrupt(*_: object) -> None:
        raise HangError

    seconds, seed = map(int, [*sys.argv[1:], *["120", "0"][len(sys.argv) - 1 :]])
    folder, rng, counts = Path(tempfile.mkdtemp()), random.Random(seed), Counter[str]()
    samples, file, slowest = binary_samples(folder), folder / "current", 0.0
    weights = {"text": 300, "xlsx": 60, "lipd": 20, "netcdf": 20, "matlab": 1}
    print(f"Should the process die, the cause is {file}.")
    faulthandler.enable()
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGPROF, interrupt)
    while (start := time.process_time()) < seconds:
        (kind,) = rng.choices(list(weights), list(weights.values()))
        file.write_bytes(damaged(samples.get(kind) or text(rng), rng))
        signal.setitimer(signal.ITIMER_PROF, SECONDS_A_FILE)
        counts[result := outcome(file, rng, kind == "text")] += 1
        signal.setitimer(signal.ITIMER_PROF, 0)
        slowest = max(slowest, time.process_time() - start)
        if result not in ("read", "refused"):
            print(result, file.rename(folder / f"{kind}-{counts.total()}"), flush=True)
    for result in ("read", "refused", "traceback", "hang", "out of memory"):
        show(f"files: {result}", counts[result])
    show("slowest file", slowest, "s")
    show("peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000, "MB")


if __name__ == "__main__":
    main()
