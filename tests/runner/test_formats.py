"""Runs of earlier releases, and of other versions of a study, give all that they hold.

The archives hold small synthetic runs as a release wrote them, and are never remade. Only the
paths of the machine that wrote them were taken out of their manifests.

- `format_1.zip` (0.1.0) and `format_2.zip` (0.2.0): a sweep and chains of a user's function.
- `format_1_firn.zip`: three runs of `firn`, with no result.
- `format_2_studies.zip`: finished runs of `firn`, `isotopes` and `layers`; and three half-done
  sweeps of a user's function, beside their job files and, in `unbroken.json`, what 0.2.0 gave for
  the same jobs in one go.
- `format_3.zip` (0.3.0): of a user's function, a sweep, chains, a cross and its weighed result,
  a run of the emulator, and a run of two sites.
"""

import io
import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import firnfleet
from firnfleet.jobs.runs.directory import RunDirectory
from firnfleet.jobs.runs.work import open_work
from firnfleet.jobs.studies.catalogue import study_class
from firnfleet.jobs.studies.own.samplers import SAMPLERS
from tests.runner.helpers import assert_same_results, parts, run, run_command, snapshot

OWN = [(f"format_{n}", kind) for n in (1, 2, 3) for kind in ("sweep", "chains")]
OWN += [("format_3", kind) for kind in ("cross", "emulator", "sites")]
BUILT_IN = ["firn", "isotopes", "layers"]
WITH_RESULT = [*OWN, *(("format_2_studies", name) for name in BUILT_IN)]
ENSEMBLE = {"members", "posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"}
ENSEMBLE |= {"calls", "posterior_predictive", "log_likelihood"}


@pytest.fixture
def unpack(tmp_path):
    def extract(archive, name):
        with zipfile.ZipFile(Path(__file__).with_name(f"{archive}.zip")) as opened:
            opened.extractall(tmp_path)
        return tmp_path / name

    return extract


@pytest.fixture
def change_study(monkeypatch):
    """Give a function that raises a study's version, and makes it refuse every job."""

    def refuse(*arguments):
        raise firnfleet.InputError("Today's study refuses this.")

    def change(name, *, builds=False):
        study = study_class(name)
        monkeypatch.setattr(study, "version", study.version + 1)
        monkeypatch.setattr(study, "postprocess", refuse)
        monkeypatch.setattr(study, "figures", refuse)
        if not builds:
            monkeypatch.setattr(study, "prepare", refuse)

    return change


def load(path):
    return firnfleet.open_result(path).load()


def assert_holds(result, stored, groups):
    """Check that each array of these groups is there, with its values, dimensions and units."""
    for group in groups & stored.children.keys():
        for name, array in stored[group].variables.items():
            xr.testing.assert_equal(result[group].variables[name], array)
            assert result[group][name].attrs["units"] == array.attrs["units"]


def assert_reports_and_exports(out):
    assert "<figure" in firnfleet.report(out).read_text()
    stored = load(out)
    with xr.open_datatree(firnfleet.export(out, out.parent / "all.nc")) as exported:
        for group in stored.children:
            for name, array in stored[group].variables.items():
                np.testing.assert_array_equal(exported[group][name], array)
    for name in ("main.csv", "all.xlsx"):
        assert firnfleet.export(out, out.parent / name).stat().st_size


def values_in_parts(out, name):
    """Read an array of each part in turn, with Zarr alone."""
    for part in parts(out):
        with zarr.storage.ZipStore(part) as store:
            group = zarr.open_group(store, mode="r")
            yield group[str(group.attrs["arrays"].index(name))][...]


@pytest.mark.parametrize(("archive", "name"), WITH_RESULT)
def test_a_stored_result_opens_reports_and_exports(unpack, archive, name):
    out = unpack(archive, name)
    assert firnfleet.status(out)["state"] == "finished"
    assert_reports_and_exports(out)


@pytest.mark.parametrize(("archive", "name"), WITH_RESULT)
def test_a_merge_loses_nothing_of_a_stored_result(unpack, archive, name):
    out = unpack(archive, name)
    stored = load(out)
    summary = firnfleet.merge(out, report=False)
    merged = load(out)
    assert_holds(merged, stored, ENSEMBLE | {"observed_data", "comparison"})
    for group in stored.children:
        assert set(merged[group].variables) >= set(stored[group].variables)
    for key, quantity in stored.attrs["summary"]["quantities"].items():
        assert summary["quantities"][key]["mean"] == pytest.approx(quantity["mean"], rel=1e-4)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_result_of_another_version_is_kept_and_reported(unpack, change_study, name):
    out = unpack("format_2_studies", name)
    change_study(name)
    before, summary = snapshot(out), json.loads((out / "summary.json").read_text())
    assert firnfleet.merge(out, report=False) == summary
    assert run(out / "job.toml", out, report=True) == summary
    assert before.items() <= snapshot(out).items()
    assert "<figure" in (out / "report.html").read_text()


@pytest.mark.parametrize("name", BUILT_IN)
def test_another_version_is_described_by_its_result(unpack, change_study, name):
    out = unpack("format_2_studies", name)
    change_study(name)
    stored = load(out)
    summary = firnfleet.merge(out, force=True, report=False)
    assert "left out; firnfleet 0.2.0 draws them" in summary["notes"][0]
    merged = load(out)
    assert_holds(merged, stored, ENSEMBLE | {"observed_data", "comparison"})
    for group in ENSEMBLE & stored.children.keys():
        assert set(merged[group].variables) == set(stored[group].variables)
    xr.testing.assert_identical(load(out / "result.kept-1.zarr"), stored)
    firnfleet.merge(out, report=False)
    assert_holds(load(out), stored, ENSEMBLE)
    assert len(list(out.glob("*.kept-*"))) == 1


def test_a_trimmed_merge_sets_aside_the_conclusions_on_all_draws(unpack, change_study):
    out = unpack("format_2_studies", "firn")
    change_study("firn")
    stored = load(out)
    assert firnfleet.merge(out, burn=2, report=False)["draws"] == 4
    assert "calibration" not in load(out).children
    xr.testing.assert_identical(load(out / "result.kept-1.zarr"), stored)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_parts_alone_give_every_value(unpack, change_study, name):
    out = unpack("format_2_studies", name)
    change_study(name)
    stored = load(out)
    shutil.rmtree(out / "result.zarr")
    for _ in range(2):
        assert "no units or coordinates" in "".join(firnfleet.merge(out, report=False)["warnings"])
    merged = load(out)
    for group in ENSEMBLE & stored.children.keys():
        for key, array in stored[group].data_vars.items():
            output = f"{key}_output" if f"{key}_output" in merged[group] else key
            np.testing.assert_array_equal(merged[group][output], array)
    assert_reports_and_exports(out)


@pytest.mark.parametrize("same_grid", [True, False])
def test_todays_study_describes_a_run_only_if_it_fits(unpack, change_study, same_grid):
    out = unpack("format_2_studies", "layers")
    stored = load(out)
    shutil.rmtree(out / "result.zarr")
    change_study("layers", builds=True)
    manifest = json.loads((out / "run.json").read_text())
    manifest["job"]["parameters"]["first_year"] -= 0 if same_grid else 5
    (out / "run.json").write_text(json.dumps(manifest))
    warnings = "".join(firnfleet.merge(out, report=False)["warnings"])
    assert ("those of today's study" if same_grid else "no units or coordinates") in warnings
    assert ("year" in load(out)["members"].coords) == same_grid
    if same_grid:
        assert_holds(load(out), stored, ENSEMBLE)


@pytest.mark.parametrize("name", ["split", "paper", "sweep"])
def test_firn_runs_of_format_1_merge_report_and_export(unpack, name):
    out = unpack("format_1_firn", name)
    assert run(out / "job.toml", out)["complete"]
    result = load(out)
    if name == "sweep":
        stored = np.concatenate([*values_in_parts(out, "parameters/surface_density")])
        assert result["members/surface_density"].values.tolist() == stored.tolist()
    else:
        stored = np.concatenate([*values_in_parts(out, "posterior/temperature")])
        draws = [result[group]["temperature"].values for group in ("warmup_posterior", "posterior")]
        assert np.concatenate(draws, axis=1).reshape(stored.shape).tolist() == stored.tolist()
    released = json.loads(out.with_suffix(".json").read_text())["variables"]
    for group in ENSEMBLE & released.keys():
        assert set(result[group].variables) >= set(released[group]) - {"age", "depth"}
    assert_reports_and_exports(out)


def test_fitted_chains_of_format_2_merge_but_do_not_extend(unpack):
    out = unpack("format_2", "chains")
    stored = load(out)
    with pytest.raises(firnfleet.InputError, match="version 2 of the fitted sampler"):
        run(out / "job.toml", out, "chains.draws=12")
    shutil.rmtree(out / "result.zarr")
    firnfleet.merge(out, report=False)
    assert_holds(load(out), stored, ENSEMBLE)


def test_a_weighed_result_of_format_3_opens_reports_and_exports(unpack):
    assert_reports_and_exports(unpack("format_3", "weighed"))


@pytest.mark.parametrize("archive", ["format_2", "format_3"])
def test_a_stored_sweep_extends(unpack, archive):
    out = unpack(archive, "sweep")
    stored = load(out)
    summary = run(out / "job.toml", out, "sweep.members=8")
    assert summary["members"] == stored.attrs["summary"]["members"] + 2
    before = stored["members"].to_dataset()
    xr.testing.assert_identical(load(out)["members"].to_dataset().sel(before.indexes), before)
    assert json.loads((out / "run.json").read_text())["format_version"] == 3


@pytest.mark.parametrize("from_copies", [True, False])
@pytest.mark.parametrize("name", ["file", "table", "pickled"])
def test_a_half_done_sweep_of_format_2_finishes(unpack, name, from_copies):
    out = unpack("format_2_studies", name)
    status, before = firnfleet.status(out), snapshot(out / "parts")
    assert 2 * status["done"] == status["members"]
    if from_copies:
        run(out / "job.toml", out)
    elif name == "pickled":
        subprocess.run([sys.executable, out.with_name("script.py"), out, ""], check=True)
    else:
        run(out.with_suffix(".toml"), out)
    members = load(out)["members"]
    unbroken = json.loads(out.with_name("unbroken.json").read_text())[name]
    assert members.data_vars.keys() == unbroken.keys()
    for key, values in unbroken.items():
        np.testing.assert_array_equal(members[key], values)
    assert before.items() <= snapshot(out / "parts").items()
    assert not list(out.glob("*.kept-*"))


def test_a_table_of_format_2_with_no_parts_is_read_as_today(unpack):
    out = unpack("format_2_studies", "table")
    shutil.rmtree(out / "parts")
    run(out / "job.toml", out)
    assert load(out)["members/seen"].values[0] == "('0042', 2.0, 'north', True, 1.0)"


@pytest.mark.parametrize(("mode_search", "version"), [("analytic", 2), ("differences", 1)])
def test_the_mode_search_of_format_2_is_a_version(unpack, mode_search, version):
    file = unpack("format_2_studies", "firn") / "run.json"
    stored = json.loads(file.read_text())
    stored["job"]["parameters"]["mode_search"] = mode_search
    file.write_text(json.dumps(stored))
    manifest = RunDirectory.open(file.parent).manifest
    assert manifest.study_version == version and "mode_search" not in manifest.job["parameters"]


def test_a_run_of_format_1_is_refused_with_status_2(unpack):
    out = unpack("format_1", "sweep")
    before = snapshot(out)
    for command in (["run"], ["submit", "--dry-run"]):
        done = run_command(*command, out / "job.toml", "--out", out, "--set", "sweep.members=8")
        assert done.returncode == 2
        assert "firnfleet 0.1.0 will finish it, but a new run" in done.stderr
    assert snapshot(out) == before
    assert run_command("run", out / "job.toml", "--out", out, "--no-report").returncode == 0


@pytest.mark.parametrize("change", ["sweep.members=5", "seed=9", "parameters.exponent=1.2", None])
def test_another_version_computes_nothing(unpack, change_study, change):
    out = unpack("format_2_studies", "layers")
    change_study("layers")
    if not change:
        parts(out)[0].unlink()
    before = snapshot(out)
    with pytest.raises(firnfleet.InputError, match=r"version 2 of the layers study.*`firnfleet me"):
        run(out / "job.toml", out, *filter(None, [change]))
    with pytest.raises(firnfleet.InputError, match=r"0\.2\.0 will finish it"):
        open_work(str(out))
    assert snapshot(out) == before


def test_another_samplers_version_merges_but_does_not_extend(references, copy_of, monkeypatch):
    out, job = copy_of("chains"), references / "chains/job.toml"
    monkeypatch.setitem(SAMPLERS, "metropolis", replace(SAMPLERS["metropolis"], version=99))
    with pytest.raises(firnfleet.InputError, match="of the metropolis sampler"):
        run(job, out, "chains.count=4")
    shutil.rmtree(out / "result.zarr")
    assert run(job, out)["converged"]
    assert_holds(load(out), load(references / "chains/run"), ENSEMBLE)


def test_two_versions_are_not_merged_together(unpack, tmp_path):
    old = unpack("format_1", "sweep")
    run(old / "job.toml", tmp_path / "new", "seed=2")
    with pytest.raises(firnfleet.InputError, match="different versions"):
        firnfleet.merge([old, tmp_path / "new"], tmp_path / "both.zarr")


def test_a_new_run_merges_without_its_study_or_its_data(unpack, change_study, tmp_path):
    old, out = unpack("format_2_studies", "isotopes"), tmp_path / "new"
    first = run(old / "job.toml", out, "parameters.seawater_corrected=true")
    stored = load(out)
    for name in ("result.zarr", "inputs"):
        shutil.rmtree(out / name)
    change_study("isotopes")
    summary = firnfleet.merge(out)
    merged = load(out)
    for group in ("members", "observed_data", "comparison"):
        xr.testing.assert_identical(merged[group].to_dataset(), stored[group].to_dataset())
    assert merged.attrs["provenance"] == stored.attrs["provenance"] | {"conclusions": False}
    assert summary["quantities"]["alpha_diff"] == first["quantities"]["alpha_diff"]
    assert "<figure" in (out / "report.html").read_text()


def test_a_damaged_description_is_written_again(references, copy_of):
    out = copy_of("sweep")
    file = out / "description.npz"
    sound = np.load(io.BytesIO(file.read_bytes()))["labels"]
    file.write_bytes(file.read_bytes().replace(b"long_name", b"long_nome"))
    firnfleet.merge(out, report=False)
    assert_same_results(out, references / "sweep/run")
    run(out / "job.toml", out)
    assert np.load(io.BytesIO(file.read_bytes()))["labels"] == sound


def test_a_run_keeps_the_defaults_that_it_began_with(tmp_path):
    job, size = firnfleet.new("densification", tmp_path / "sample"), "sweep.members=2"
    run(job, tmp_path / "today", size, "parameters.convective_zone=9", "sweep.members=4")
    run(job, tmp_path / "earlier", size, "parameters.convective_zone=9")
    file = tmp_path / "earlier/run.json"
    manifest = json.loads(file.read_text())  # as if 9 m had been the default then
    manifest["defaults"]["convective_zone"] = manifest["job"]["parameters"].pop("convective_zone")
    manifest["defaults"]["since_removed"] = 1
    file.write_text(json.dumps(manifest))

    run(job, tmp_path / "earlier", "sweep.members=4")
    assert_same_results(tmp_path / "earlier", tmp_path / "today")
