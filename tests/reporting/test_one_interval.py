"""A quantity has one interval: on the screen, in summary.json, in the result and in the exports."""

import json

import numpy as np
import pandas as pd
import pytest

import firnfleet
from firnfleet.jobs.terminal.messages import rounded
from firnfleet.jobs.terminal.screen import print_summary

PAIRS = {
    "change.older": "{earlier = [19000, 23000], later = [2000, 4000]}",
    "change.GS-1": "{earlier = [14000, 15000], later = [12000, 13000]}",
}
SWEEP = {"sweep": '{design = "grid"}', "parameters.surface_density": "{choice = [320, 380]}"}


def run(tmp_path_factory, settings):
    """Run the sample of `firn` without its chains."""
    folder = tmp_path_factory.mktemp("one") / "job"
    firnfleet.new("firn", folder)
    text = (folder / "job.toml").read_text("utf-8")
    sections = [each for each in text.split("\n[") if not each.startswith("chains]")]
    (folder / "job.toml").write_text("\n[".join(sections), "utf-8")
    overrides = [f"{key}={value}" for key, value in settings.items()]
    firnfleet.run(
        folder / "job.toml", folder / "run", overrides=overrides, backend="serial", report=False
    )
    return folder / "run"


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return run(tmp_path_factory, PAIRS)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    return run(tmp_path_factory, PAIRS | SWEEP)


@pytest.mark.parametrize("kind", ["single", "swept"])
def test_a_scalar_has_the_same_interval_everywhere(kind, request, tmp_path, capsys):
    out, name = request.getfixturevalue(kind), "temperature_change_older"
    stored = firnfleet.open_result(out)["summary"][name].to_series()
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    listed = summary["quantities"][name]
    assert listed["sd"] == listed["total_sd"] == stored["sd"] > 0.3
    assert stored["q95"] - stored["q5"] == pytest.approx(3.29 * stored["sd"], rel=0.1)
    table = pd.read_csv(firnfleet.export(out, tmp_path / "s.csv", table="summary"), index_col=0)
    np.testing.assert_allclose(table.loc[name, stored.index].astype(float), stored)
    print_summary(summary)
    row = next(line for line in capsys.readouterr().out.splitlines() if f"{name} " in line)
    assert tuple(row.split()[1:3]) == rounded(stored["mean"], stored["sd"])
    ends = (rounded(stored[end], stored["sd"])[0] for end in ("q5", "q95"))
    assert " to ".join(ends) in firnfleet.report(out).read_text("utf-8")


def test_a_conclusion_that_has_an_error_is_listed_with_it(single):
    listed = json.loads((single / "summary.json").read_text("utf-8"))["quantities"]
    stored = firnfleet.open_result(single)["calibration"]
    assert listed["d18O_slope"]["sd"] == float(stored["d18O_slope_sd"]) > 0


def test_the_default_export_of_a_single_run_has_the_bands_of_its_approximation(single, tmp_path):
    table = pd.read_csv(firnfleet.export(single, tmp_path / "a.csv"))
    result = firnfleet.open_result(single)
    for statistic in ("sd", "q5", "q95"):
        expected = result["approximation"]["temperature"].sel(statistic=statistic)
        np.testing.assert_allclose(table[f"temperature_{statistic} (°C)"], expected)
    np.testing.assert_allclose(table["temperature_mean (°C)"], result["members"]["temperature"][0])


def test_a_sweep_adds_its_spread_and_keeps_it_apart(swept):
    result = firnfleet.open_result(swept)
    sd = {
        group: result[group]["temperature"].sel(statistic="sd").values
        for group in ("summary", "spread", "approximation")
    }
    np.testing.assert_allclose(sd["spread"], result["members"]["temperature"].std("member", ddof=1))
    np.testing.assert_allclose(sd["summary"], np.hypot(sd["spread"], sd["approximation"]))


def test_the_stored_draws_hold_the_whole_error(swept):
    result = firnfleet.open_result(swept)
    for name in ("temperature", "accumulation"):
        draws, (mean, sd) = result["approximate_draws"][name], result["summary"][name].values[:2]
        assert draws.dims == ("draw", "age") and draws.units == result["summary"][name].units
        assert np.mean(draws.std("draw") / sd) == pytest.approx(1, abs=0.15)
        assert np.mean((draws.mean("draw") - mean) / sd) == pytest.approx(0, abs=0.2)


def test_each_pair_of_windows_gives_its_own_change(single):
    member = firnfleet.open_result(single)["members"].to_dataset().isel(member=0)

    def mean(young, old):
        return float(member.temperature.sel(age=slice(young, old)).mean())

    older, younger = member["temperature_change_older"], member["temperature_change_GS-1"]
    assert float(older) == pytest.approx(mean(2000, 4000) - mean(19000, 23000))
    assert float(younger) == pytest.approx(mean(12000, 13000) - mean(14000, 15000))
    assert "temperature_change" in member
    firnfleet.run(single / "job.toml", single, backend="serial", report=False)  # it reads back
