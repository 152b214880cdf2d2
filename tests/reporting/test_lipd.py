"""LiPD, read back with pylipd, with bagit and with our own reader."""

import json
import socket
import zipfile
from pathlib import Path

import bagit
import numpy as np
import pytest
from pylipd.lipd import LiPD

import firnfleet
from firnfleet.jobs.commands import export as exporting
from firnfleet.jobs.reporting import lipd, whole_draws
from firnfleet.jobs.reporting.series import series_tables
from firnfleet.jobs.reporting.tables import tables_of
from firnfleet.jobs.studies.catalogue import load_study
from tests.runner.helpers import run, write_job

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(pylipd|rdflib)")

MODEL = """
import numpy as np
import xarray as xr

def history(rate, scenario="low"):
    if rate > {"low": 0.9, "high": 0.8}[scenario]:
        raise ValueError("too fast")
    time = np.array([100.0, 200.0, 400.0])
    warming = rate * time * {"low": 1, "high": 2}[scenario]
    return xr.Dataset(
        {
            "warming": ("time", warming, {"units": "°C", "long_name": "Warming"}),
            "warming_sd": ("time", rate + 0 * time),
            "age_shift": ("time", rate + time, {"units": "yr"}),
            "field": (("x", "y"), rate * np.ones((21, 21))),
        },
        {"time": ("time", time, {"units": "yr b2k"}), "tag": ("time", ["=A1", "a,\\nb", "../c"])},
    )
"""
SWEEP = """
study = "model.py:history"
seed = 1
[parameters]
rate = { uniform = [0, 1] }
[sweep]
design = "sobol"
members = 128
cross = { scenario = ["low", "high"] }
"""
FORWARD = """
study = "layers"
[parameters]
thickness = 20
exponent = 1
accumulation = 0.5
first_year = 1900
last_year = 2000
"""


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*arguments):
        pytest.fail("The network was used.")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)


class Opened:
    """A file as pylipd gives it."""

    def __init__(self, file):
        self.graph = LiPD()
        self.graph.load(str(file))
        (name,) = self.graph.get_all_dataset_names()
        self.series = self.graph.get_timeseries(name)[name]
        self.notes = self.series[0]["notes"]

    def column(self, name, table=""):
        named = (each for each in self.series if each["paleoData_variableName"] == name)
        (found,) = (each for each in named if table in each["paleoData_notes"])
        return found

    def ensembles(self, name, axis="age"):
        return self.graph.get_ensemble_tables(
            ensembleVarName=f"^{name}$", ensembleDepthVarName=f"^{axis}$"
        )

    def draws(self, name, table="", axis="age"):
        found = self.ensembles(name, axis)
        (values,) = found[found.notes.str.contains(table)].ensembleVariableValues
        return values.astype(float).T


def sample_run(study, folder):
    job = firnfleet.new(study, folder / "sample")
    job.write_text(job.read_text().replace("until =", "draws = 20 #"))
    run(job, folder / "run", "chains.count=2", "chains.warmup=10")
    return folder / "run"


@pytest.fixture(scope="module")
def firn(tmp_path_factory):
    """Chains that are far too short."""
    out = sample_run("firn", tmp_path_factory.mktemp("firn"))
    return out, firnfleet.export(out, out.with_name("firn.lpd"))


@pytest.fixture(scope="module")
def opened_firn(firn):
    return Opened(firn[1])


@pytest.fixture(scope="module")
def crossed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crossed")
    run(write_job(folder, SWEEP, MODEL), folder / "run")
    return folder / "run"


def places(draws, among):
    """Return the row of `among` that each draw is."""
    found = np.isclose(draws[:, None], among, rtol=1e-12, atol=0, equal_nan=True).all(axis=-1)
    assert found.any(axis=1).all()
    return found.argmax(axis=1).tolist()


def metadata(file):
    with zipfile.ZipFile(file) as archive:
        return json.loads(archive.read("bag/data/metadata.jsonld"))


def draws_of(result, name):
    """Return the draws of a series of a result, which may have been changed in memory."""
    tables = [each for pair in tables_of(result).items() for each in series_tables(*pair)]
    draws = whole_draws.WholeDraws(result, tables)
    found = [draws.read(table, name).T for table in tables if name in draws.names(table)]
    return found, draws.warnings


def test_pylipd_gives_each_series_with_its_interval_and_units(firn, opened_firn):
    summary = firnfleet.open_result(firn[0])["summary"]
    for name, units in {"temperature": "degC", "d15N": "permil", "delta_age": "years"}.items():
        for statistic in summary["statistic"].values:
            found = opened_firn.column(name if statistic == "mean" else f"{name}_{statistic}")
            expected = summary[name].sel(statistic=statistic)
            np.testing.assert_allclose(found["paleoData_values"], expected, rtol=1e-11)
            assert found["paleoData_units"] == units
            assert found["paleoData_variableNameOriginal"] == name
            assert found["paleoData_description"].startswith(expected.long_name)
    assert (found["ageUnits"], found["depthUnits"]) == ("yr BP", "m")
    np.testing.assert_allclose([found["age"], found["depth"]], [summary.age, summary["depth"]])


def test_pylipd_gives_the_same_whole_draws_of_each_series(firn, opened_firn):
    posterior = firnfleet.open_result(firn[0])["posterior"]
    for name in ("temperature", "accumulation"):
        every = posterior[name].values.reshape(40, -1)
        np.testing.assert_allclose(opened_firn.draws(name), every, rtol=1e-11)
    (ensemble,) = opened_firn.ensembles("temperature").itertuples()
    assert (ensemble.ensembleVariableUnits, ensemble.ensembleDepthUnits) == ("degC", "yr BP")
    np.testing.assert_allclose(ensemble.ensembleDepthValues, posterior.age)


def test_doubts_citations_and_the_job_are_kept_and_no_place_is_invented(firn, opened_firn):
    attributes, found = firnfleet.open_result(firn[0]).attrs, opened_firn.series[0]
    assert "Not converged: do not rely on these numbers" in opened_firn.notes
    assert attributes["summary"]["warnings"][0] in opened_firn.notes
    assert json.loads(found["firnfleetSummary"]) == attributes["summary"]
    assert found["firnfleetJob"] == attributes["provenance"]["job"]
    cited = {text for key, text in found.items() if key.endswith("_citation")}
    assert cited == set(attributes["provenance"]["citations"])
    assert not [key for key in found if key.startswith("geo")]


def test_the_bag_is_valid_and_always_the_same(firn, tmp_path, monkeypatch):
    monkeypatch.setattr(lipd, "CELLS_AT_ONCE", 500)
    again = firnfleet.export(firn[0], tmp_path / "other name.LPD")
    assert again.read_bytes() == firn[1].read_bytes()
    with zipfile.ZipFile(again) as archive:
        assert {entry.date_time[0] for entry in archive.infolist()} == {1980}
        archive.extractall(tmp_path)
    assert bagit.Bag(str(tmp_path / "bag")).validate()


def test_our_reader_takes_the_file_as_a_comparison(firn):
    out, file = firn
    job = out.with_name("sample") / "again.toml"
    job.write_text(job.with_name("job.toml").read_text().replace("truth.csv", "../firn.lpd"))
    study, summary = load_study(job), firnfleet.open_result(out)["summary"]
    for name in ("temperature", "accumulation", "delta_age"):
        found = [study.comparison[key].values for key in (name, f"{name}_sd", f"{name}_age")]
        np.testing.assert_array_equal(found, [*summary[name].values[:2], summary.age])
    shown = firnfleet.inspect(file)
    assert [(each["role"], each["units"]) for each in shown["columns"][:2]] == [
        ("age", "yr BP"),
        ("depth", "m"),
    ]
    assert shown["citation"].startswith("Kahle") and not shown["problems"]
    assert "the run that gave this result has not converged." in shown["notes"]


def test_scenarios_stay_paired_and_failed_members_stay_out(crossed, tmp_path, capsys):
    opened = Opened(file := firnfleet.export(crossed, tmp_path / "s.lpd"))
    assert "for .csv with --table: summary.scenario.x.y." in capsys.readouterr().err
    result = firnfleet.open_result(crossed)
    rate = result["members"]["rate"].values
    low, high = (opened.draws("warming", f"scenario = {each}") for each in ("low", "high"))
    np.testing.assert_allclose(low[:, 0], 100 * rate[rate <= 0.9])
    np.testing.assert_allclose(high, np.where(low[:, :1] <= 80, 2 * low, np.nan))
    assert opened.column("warming_count", "high")["paleoData_values"] == [(rate <= 0.8).sum()] * 3
    sd = opened.column("warming_sd", "high")
    np.testing.assert_allclose(sd["paleoData_values"], np.nanstd(high, axis=0, ddof=1))
    assert (sd["age"], sd["ageUnits"]) == ([100, 200, 400], "yr b2k")
    own = opened.column("warming_sd_series", "high")
    assert own["paleoData_variableNameOriginal"] == "warming_sd"
    assert opened.column("ageShift", "low")["paleoData_units"] == "years"
    assert opened.column("tag", "low")["paleoData_values"] == ["'=A1", "a, b", "../c"]
    shown = firnfleet.inspect(file, sheet="paleo1measurement2")
    assert "this is summary.scenario.time, scenario = high." in shown["notes"]


def test_fewer_draws_are_a_sample_of_the_same_members(crossed, firn, monkeypatch):
    monkeypatch.setattr(whole_draws, "MOST_DRAWS", 31)
    for out, group, names in [
        (crossed, "members", ("warming", "age_shift")),
        (firn[0], "posterior", ("temperature", "thinning")),
    ]:
        result, chosen = firnfleet.open_result(out), []
        for name in names:
            every = result[group][name].isel(scenario=0, missing_dims="ignore").values
            chosen.append(places(draws_of(result, name)[0][0], every.reshape(-1, every.shape[-1])))
        assert chosen[0] == chosen[1] and len(chosen[0]) == 31 and max(chosen[0]) > 31
    monkeypatch.setattr(whole_draws, "MOST_VALUES", 10_000)
    found, (warning,) = draws_of(result, "temperature")
    assert not found and "too long" in warning


def test_only_draws_that_have_every_series_are_taken(firn):
    result = firnfleet.open_result(firn[0]).load()
    sparse = result["posterior"]["thinning"]
    sparse.attrs["kept_every"] = 5
    sparse.encoding["preferred_chunks"] = {"draw": 8, "age": 50}
    sparse.values[:, np.arange(20) % 5 != 2] = np.nan
    for name in ("thinning", "temperature"):
        expected = result["posterior"][name].values[:, 2::5].reshape(8, -1)
        np.testing.assert_array_equal(draws_of(result, name)[0][0], expected)


def test_weighed_members_are_resampled_unless_too_few_count(crossed, tmp_path):
    def weighed(sd):
        observed = {"at": {"time": [100]}, "values": [50], "sd": sd}
        firnfleet.weigh(crossed, {"observations": {"warming": observed}}, tmp_path / f"{sd}")
        return Opened(firnfleet.export(tmp_path / f"{sd}", tmp_path / f"{sd}.lpd"))

    opened = weighed(15)
    for scenario in ("low", "high"):
        draws = opened.draws("warming", scenario)[:, 0]
        assert (draws.mean(), draws.std()) == pytest.approx((50, 15), abs=1.5)
    opened = weighed(1)
    assert opened.ensembles("warming").empty and "Too few effective members" in opened.notes
    assert not [each for each in opened.series if "quantile" in each["paleoData_description"]]


def test_members_get_the_errors_that_they_lack_or_give_no_ensemble(tmp_path):
    core = "Citation: Synthetic core. doi:10.1234/abc.5\nage (yr BP),d18O,dD\n"
    (tmp_path / "core.csv").write_text(f"# {core}100,-50,-392\n300,-51,-400\n700,-56,-440\n")
    varied = "[parameters]\nalpha_diff = { uniform = [1.008, 1.01] }\ndD_sd = 1"
    job = write_job(tmp_path, f'study = "isotopes"\n[data.record]\nfile = "core.csv"\n{varied}')
    windows = "change={earlier = [600, 800], later = [0, 200]}"
    run(job, tmp_path / "run", 'sweep.design="sobol"', "sweep.members=16", windows)
    opened = Opened(file := firnfleet.export(tmp_path / "run", tmp_path / "core.lpd"))
    result = firnfleet.open_result(tmp_path / "run").load()
    for name in ("surface_temperature", "source_temperature"):
        draws, (mean, sd) = opened.draws(name), result["summary"][name].values[:2]
        np.testing.assert_allclose(opened.column(f"{name}_sd")["paleoData_values"], sd)
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.15)
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.25 * sd.max())
    draws, change = opened.draws("surface_temperature"), "surface_temperature_change"
    assert np.std(draws[:, 0] - draws[:, 2]) == pytest.approx(
        float(result["summary"][change][1]), rel=0.2
    )
    dois = {each["doi"]: each.get("type") for each in metadata(file)["pub"] if "doi" in each}
    assert (
        dois.items() >= {"10.5194/cp-18-1321-2022": None, "10.1234/abc.5": "dataCitation"}.items()
    )

    del result["approximate_draws"]
    found, (warning,) = draws_of(result, "surface_temperature")
    assert not found and "surface_temperature: the members hold only part of the error" in warning


def test_each_site_has_a_table_and_one_member_gives_no_interval(tmp_path):
    (tmp_path / "sites.csv").write_text("site,parameters.accumulation\nwet,0.6\ndry,0.3\n")
    run(write_job(tmp_path, f'{FORWARD}[each]\ntable = "sites.csv"'), tmp_path / "run")
    opened = Opened(firnfleet.export(tmp_path / "run", tmp_path / "sites.lpd"))
    for site, rate in {"wet": 0.6, "dry": 0.3}.items():
        found = opened.column("accumulation", f"site = {site}, site_status = finished")
        assert found["paleoData_values"] == pytest.approx([rate] * 101)
        assert (found["year"], found["yearUnits"]) == (list(range(1900, 2001)), "yr AD")
    assert "accumulation_q5" not in {each["paleoData_variableName"] for each in opened.series}
    assert "Export RUN/sites/NAME" in opened.notes


def test_a_sweep_of_an_earlier_release_says_what_its_intervals_lack(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "runner/format_2_studies.zip") as archive:
        archive.extractall(tmp_path)
    found = metadata(firnfleet.export(tmp_path / "isotopes", tmp_path / "old.lpd"))
    assert "intervals hold only the members' spread" in found["notes"]
    assert "chronData" not in found


def test_what_lipd_cannot_hold_is_refused(sweep, chains, tmp_path, monkeypatch):
    file = tmp_path / "out" / "a.lpd"
    with pytest.raises(firnfleet.InputError, match=r"model\.py:log_likelihood has no series"):
        firnfleet.export(chains, file)
    for table in ("members.level", "summary"):
        with pytest.raises(firnfleet.InputError, match=f"--table: {table} has no series"):
            firnfleet.export(sweep, file, table=table)
    monkeypatch.setattr(exporting, "_LIPD_CELLS", 50)
    with pytest.raises(firnfleet.InputError, match="Choose fewer with --table"):
        firnfleet.export(sweep, file)
    assert not list(tmp_path.iterdir())
    (section,) = metadata(firnfleet.export(sweep, file, table="summary.level"))["paleoData"]
    assert [table["notes"] for table in section["measurementTable"]] == ["summary.level"]
