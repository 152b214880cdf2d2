"""Runs stored in each released format still open, merge and extend.

`format_N.zip` holds a small synthetic sweep and set of chains as written in format N. The archives
are never remade: the release of a new format adds one.
"""

import json
import zipfile
from pathlib import Path

import pytest
import xarray as xr

import firnfleet
from firnfleet.jobs.config.jobfile import parse_job
from firnfleet.jobs.studies.catalogue import build_study
from tests.runner.helpers import assert_same_results, run

GROWTH = {
    "sweep": ("sweep.members=8", "members", "members"),
    "chains": ("chains.draws=12", "posterior", "draws"),
}


@pytest.mark.parametrize("kind", GROWTH)
@pytest.mark.parametrize("version", [1, 2])
def test_stored_run(version, kind, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name(f"format_{version}.zip")) as archive:
        archive.extractall(tmp_path)
    out, (override, group, size) = tmp_path / kind, GROWTH[kind]
    stored = firnfleet.open_result(out).load()
    assert firnfleet.status(out)["complete"]

    summary = run(out / "job.toml", out, override)
    assert summary[size] == stored.attrs["summary"][size] + 2
    before = stored[group].to_dataset()
    xr.testing.assert_identical(
        firnfleet.open_result(out)[group].to_dataset().sel(before.indexes), before
    )


def test_a_run_keeps_the_defaults_that_it_began_with(tmp_path):
    job, size = firnfleet.new("densification", tmp_path / "sample"), "sweep.members=2"
    run(job, tmp_path / "today", size, "parameters.convective_zone=9", "sweep.members=4")
    run(job, tmp_path / "earlier", size, "parameters.convective_zone=9")
    file = tmp_path / "earlier/run.json"
    manifest = json.loads(file.read_text())  # as if 9 m had been the default then
    manifest["defaults"]["convective_zone"] = manifest["job"]["parameters"].pop("convective_zone")
    file.write_text(json.dumps(manifest))

    run(job, tmp_path / "earlier", "sweep.members=4")
    assert_same_results(tmp_path / "earlier", tmp_path / "today")


@pytest.mark.parametrize(("version", "has_depth"), [(1, False), (2, True)])
def test_a_stored_run_gains_no_column_from_a_better_reader(version, has_depth, tmp_path):
    (tmp_path / "core.csv").write_text("Depth top (m),d18O,dD\n1,-50,-392\n2,-51,-399\n")
    job = parse_job({"study": "isotopes", "data": {"record": {"file": "core.csv"}}}, tmp_path)
    study = build_study(job, format_version=version)
    assert ("depth" in study.coordinates) == has_depth
