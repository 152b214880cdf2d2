"""What large models read and write: inputs that stay in place, kept files, float32 and CF axes."""

import os

import numpy as np
import pytest
import xarray as xr

import firnfleet
from firnfleet.jobs.reporting.reading import axis_of
from tests.runner.helpers import run, write_job

JOB = """
study = "model.py:f"
parameters.x.uniform = [1, 2]
sweep = { design = "sobol", members = 2 }
"""
IN_PLACE = JOB + 'data.bed = { file = "bed.bin", copy = false }'
READS = "def f(x, bed): return {'y': x * len(bed.read_bytes())}"


def test_an_input_stays_in_place_and_may_move_but_not_change(tmp_path):
    job, out, bed = write_job(tmp_path, IN_PLACE, READS), tmp_path / "run", tmp_path / "bed.bin"
    bed.write_bytes(b"rock")
    run(job, out)
    assert not list(out.rglob("bed.bin"))
    times = bed.stat().st_atime_ns, bed.stat().st_mtime_ns
    bed.write_bytes(b"till")
    os.utime(bed, ns=times)
    for given in (job, out / "job.toml"):
        with pytest.raises(firnfleet.InputError, match=r"data\.bed\.file"):
            run(given, out, "sweep.members=4")
    bed.unlink()
    with pytest.raises(firnfleet.InputError, match=r"no file .*bed\.bin"):
        run(out / "job.toml", out)
    assert firnfleet.merge(out, report=False)["members"] == 2
    (tmp_path / "moved.bin").write_bytes(b"rock")
    summary = run(job, out, "sweep.members=4", "data.bed.file=moved.bin")
    assert (summary["members"], summary["failed"]) == (4, 0)


def test_a_model_that_changes_an_input_in_place_is_stopped(tmp_path):
    job = write_job(tmp_path, IN_PLACE, "def f(x, bed): return {'y': bed.write_bytes(b'ice')}")
    (tmp_path / "bed.bin").write_bytes(b"rock")
    with pytest.raises(firnfleet.InputError, match=r"bed\.bin has changed"):
        run(job, tmp_path / "run")


def test_keep_takes_matching_files_but_nothing_behind_a_link(tmp_path):
    model = """
from pathlib import Path
def f(x, workdir):
    (workdir / "out").mkdir()
    for name in ("out/a.nc", "b.txt"):
        (workdir / name).write_text(str(x))
    (workdir / "forcing").symlink_to(Path(__file__).with_name("mine"))
    return {"y": x}
"""
    job = write_job(tmp_path, JOB, model)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/climate.nc").write_text("mine")
    run(job, tmp_path / "run", "sweep.keep=['*/*.nc']")
    kept = sorted((tmp_path / "run/files").rglob("[!.]*.*"))
    assert kept == [tmp_path / f"run/files/member-{n}/out/a.nc" for n in (0, 1)]
    assert (tmp_path / "mine/climate.nc").exists()


def test_float32_halves_the_parts_and_an_overflow_fails_its_member(tmp_path):
    model = "def f(x, rng): return {'y': rng.random(50_000), 'big': 1e39 if x < 1.5 else 1e999}"
    job = write_job(tmp_path, JOB, model)
    run(job, tmp_path / "double")
    run(job, tmp_path / "single", "variables.y.dtype=float32")
    double, single = (
        firnfleet.open_result(tmp_path / n)["members/y"] for n in ("double", "single")
    )
    assert single.dtype == "float32" and (single == double.astype("float32")).all()
    sizes = [
        sum(p.stat().st_size for p in tmp_path.glob(f"{n}/parts/*")) for n in ("double", "single")
    ]
    assert sizes[1] < 0.55 * sizes[0]
    summary = run(job, tmp_path / "big", "variables.big.dtype=float32")
    assert summary["failed"] == 1 and "big that overflows float32" in summary["warnings"][0]
    with pytest.raises(firnfleet.InputError, match=r"variables\.x\.dtype"):
        run(job, tmp_path / "refused", "variables.x.dtype=float32")


def test_chains_store_a_derived_quantity_as_float32(tmp_path):
    job = JOB.partition("sweep")[0] + 'chains = { sampler = "metropolis", warmup = 5, draws = 9 }'
    job = write_job(tmp_path, job, "def f(x): return -x, {'y': x / 3}")
    run(job, tmp_path / "run", "variables.y.dtype=float32")
    draws = firnfleet.open_result(tmp_path / "run")["posterior"]
    assert draws["y"].dtype == "float32" and (draws["y"] == (draws["x"] / 3).astype("f4")).all()


CF = """
import numpy as np, xarray as xr
def raw(x=1):
    clock = {"units": "days since 0850-01-01", "calendar": "360_day", "bounds": "edges"}
    return xr.Dataset(
        {
            "thk": ("time", [x, 2 * x], {"standard_name": "land_ice_thickness"}),
            "edges": (("time", "nv"), [[0, 360], [360, 720]]),
        },
        {"time": ("time", [180, 540], clock)},
    )
def decoded(x): return xr.decode_cf(raw(x))
def with_coordinates(x): return xr.decode_cf(raw(x), decode_coords="all")
"""


@pytest.mark.parametrize("function", ["raw", "decoded", "with_coordinates"])
def test_dates_and_their_bounds_reach_the_netcdf_file(tmp_path, function):
    out = tmp_path / "run"
    run(write_job(tmp_path, JOB, CF), out, f"study=model.py:{function}")
    edges = xr.date_range("0850", periods=3, freq="YS", calendar="360_day", use_cftime=True).values
    exported = xr.open_datatree(firnfleet.export(out, tmp_path / "out.nc"))
    for tree in (firnfleet.open_result(out), exported):
        for group in ("members", "summary"):
            assert tree[group]["time"].attrs["bounds"] == "edges"
            np.testing.assert_array_equal(tree[group]["edges"], [edges[:-1], edges[1:]])
        assert tree["members/thk"].attrs["standard_name"] == "land_ice_thickness"
    assert axis_of(firnfleet.open_result(out)["summary/thk"], "time").values.tolist() == [
        850.5,
        851.5,
    ]


def test_names_that_differ_only_in_case_are_warned_of(tmp_path):
    job = write_job(tmp_path, JOB, "def f(x): return {'T': x, 't': 2 * x, 'u': x}")
    assert "The names T, t differ only in case" in run(job, tmp_path / "run")["warnings"][0]
