"""Every sample of `firnfleet new` runs as it is, to its report, and some to a known truth."""

import contextlib
import io
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import firnfleet
from firnfleet.jobs.studies.catalogue import study_class, study_names
from firnfleet.jobs.studies.flowline.sample import TRUE_FIELDS, TRUE_SENSITIVITIES
from firnfleet.physics.flowline.line import FIELDS
from tests.isotopes.helpers import figure_names


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Run a study's sample, once. Give its run directory, its summary and what it said."""

    @cache
    def run(study):
        folder = tmp_path_factory.mktemp(study)
        with contextlib.redirect_stderr(io.StringIO()) as said:
            job = firnfleet.new(study, folder / "sample")
            summary = firnfleet.run(job, folder / "run", backend="serial")
        return folder / "run", summary, said.getvalue()

    return run


@pytest.mark.parametrize("study", [*study_names(), "own"])
def test_sample_runs(ran, study):
    out, summary, said = ran(study)
    assert summary["complete"]
    assert summary.get("converged", True)
    assert not summary.get("failed")
    assert not [line for line in summary["warnings"] if "could not" in line]
    assert "Running" in said and "could not" not in said
    assert (out / "report.html").exists()
    assert list((out / "figures").glob("*.pdf"))
    for group in firnfleet.open_result(out).children.values():
        for variable in group.variables.values():
            assert variable.attrs["units"] is not None
            assert variable.attrs["long_name"]


def test_the_flow_line_is_found_and_drawn(ran):
    out, summary, _ = ran("flowline")
    result, truth = firnfleet.open_result(out), np.append(TRUE_FIELDS, TRUE_SENSITIVITIES)
    assert summary["fits"]
    assert any(re.search(r"melt at 0 to \d0\b", each) for each in summary["warnings"])
    assert summary["quantities"]["depth_misfit"]["mean"] == pytest.approx(10, rel=0.1)
    low, high = (
        np.hstack(
            [
                result["summary"][name].sel(statistic=end)
                for name in (*FIELDS, "warm_sensitivity", "cold_sensitivity")
            ]
        )
        for end in ("q2.5", "q97.5")
    )
    assert np.mean((low < truth) & (high > truth)) > 0.8
    assert (result["summary"]["upstream_distance"].sel(statistic="sd")[1:] > 0).all()
    figures = {figure.name: figure.figure for figure in study_class("flowline").figures(result)}
    assert list(figures) == ["section", "fields", "segments", "core"]
    place, shown = figures["segments"].axes[2].get_title().split("\n")
    at_core = result["posterior"]["accumulation"].isel(segment=5).to_numpy()  # 50 to 60 km
    assert place == "At the core"
    assert [float(each) for each in shown.split("±")] == pytest.approx(
        [at_core.mean(), at_core.std()], abs=0.06 * at_core.std()
    )


def test_the_isotopes_give_their_temperatures(ran, tmp_path):
    out, summary, _ = ran("isotopes")
    result, found = firnfleet.open_result(out), summary["quantities"]
    assert found["surface_temperature_change"]["mean"] == pytest.approx(8, abs=0.1)
    assert found["source_temperature_change"]["mean"] == pytest.approx(3, abs=0.4)
    assert not summary["warnings"]
    for name in ("source_temperature", "condensation_temperature", "surface_temperature"):
        members = result["members"][name]
        anomalies = members - members.mean("sample")
        for kind, values in (("absolute", members), ("relative", anomalies)):
            spread = result["uncertainty"][f"{name}_{kind}_spread"]
            np.testing.assert_allclose(spread, values.std("member", ddof=1), rtol=1e-9)
    assert figure_names("isotopes", result) == ["temperatures", "budget", "state-space"]
    file = firnfleet.export(out, tmp_path / "scalars.csv", table="summary")
    exported = pd.read_csv(file, index_col="quantity").loc["surface_temperature_change"]
    total = found["surface_temperature_change"]["total_sd"]
    assert exported["total_sd"] == exported["sd"] == pytest.approx(total)
    assert total > 0.3 * 8


def test_the_spectra_give_their_lengths(ran, tmp_path):
    out, summary, _ = ran("diffusion-length")
    assert (summary["members"], summary["failed"], summary["warnings"]) == (8, 0, [])
    result = firnfleet.open_result(out)
    length, sd = (result["members"][name] for name in ("diffusion_length", "diffusion_length_sd"))
    assert length.dims == sd.dims == ("depth",)
    truth = np.interp(length["depth"], [100, 220], [0.08, 0.06])
    assert (np.abs(length - truth) < 3 * sd).all()
    assert (sd < 0.08 * length).all()
    table = result["summary"]["diffusion_length"]
    np.testing.assert_allclose(table.sel(statistic="q95"), length + 1.6449 * sd, rtol=1e-4)
    np.testing.assert_array_equal(table.sel(statistic=["mean", "sd"]), [length, sd])
    draws = result["approximate_draws"]["diffusion_length"]
    np.testing.assert_allclose(draws.std("draw"), sd, rtol=0.2)
    firnfleet.export(out, tmp_path / "out.csv")
    assert "diffusion_length" in (tmp_path / "out.csv").read_text("utf-8").splitlines()[0]
    assert figure_names("diffusion-length", result) == ["diffusion-length", "spectra"]
