"""The `borehole` study: synthetic sites, two real ones, and input that it must refuse or doubt."""

import numpy as np
import pandas as pd
import pytest

import firnfleet
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.change import with_changes
from tests.borehole.sites import synthetic_site, write_job
from tests.firn.cores import postprocess, prior_findings

WINDOWS = {"earlier": [19_000, 23_000], "later": [0, 4000]}


@pytest.fixture(scope="module")
def plateau():
    """A site whose bed melts."""
    return synthetic_site(np.random.default_rng([2, *b"plateau"]), "plateau")


@pytest.fixture
def study_of(plateau, tmp_path):
    """Build the study of that site, with some parameters and tables changed."""

    def build(parameters=None, **changes):
        tables = {name: pd.DataFrame(table) for name, table in plateau.tables.items()}
        tables |= {name: change(tables[name]) for name, change in changes.items()}
        parameters = plateau.parameters | (parameters or {})
        return load_study(write_job(tmp_path, tables, parameters, change=WINDOWS))

    return build


@pytest.fixture(scope="module")
def swept(plateau, tmp_path_factory):
    """The thinner member's bed lies within the log, and the thinnest's far above its end."""
    folder, deepest = tmp_path_factory.mktemp("swept"), plateau.tables["log"]["depth"][-1] - 35
    choices = [round(deepest - 200), round(plateau.parameters["thickness"]), round(deepest - 10)]
    parameters = plateau.parameters | {"thickness": {"choice": choices}}
    job = write_job(folder, plateau.tables, parameters, change=WINDOWS, sweep={"design": "grid"})
    firnfleet.run(job, folder / "run", backend="serial", report=False)
    return folder / "run"


def test_the_truth_of_other_physics_is_found(plateau, study_of):
    study = study_of()
    derived = postprocess(study)
    draws = derived.approximate_draws
    truth = {
        "temperature_change": plateau.mean(0, 4000) - plateau.mean(19_000, 23_000),
        "geothermal_flux": plateau.flux,
        "melt_rate": plateau.melt,
    }
    for name, true in truth.items():
        assert abs(draws[name].mean() - true) < 2 * derived.total_sd[name] < true
        assert draws[name].std() == pytest.approx(derived.total_sd[name], rel=0.15)
    assert not (derived.misfits or study.warnings or prior_findings(study, derived).conflicts)
    assert draws["log_temperature"].std(axis=0).max() < 0.05
    np.testing.assert_array_equal(np.diff(study.ages["age"]), 100)


@pytest.mark.parametrize(
    ("name", "warming", "slope", "flux", "melt", "rms"),
    [
        ("gisp2", (15.9, 2.1), (3.03, 0.55), (49.4, 3.6), (0, 0), 3),
        ("dome-c", (3.5, 2.1), (0.61, 0.55), (55.3, 3.3), (0.79, 0.17), 10),
        ("dome-c-joint", (3.1, 1.5), (0.54, 0.41), (55.2, 3.2), (0.79, 0.17), 10),
    ],
)
def test_real_sites_agree_with_a_separate_program(
    shared_jobs, name, warming, slope, flux, melt, rms
):
    study = load_study(shared_jobs / f"borehole-{name}.toml")
    derived = postprocess(study)
    mode = with_changes(study, study.member)(study.settings, None)
    names = "temperature_change", "d18O_sensitivity", "geothermal_flux", "melt_rate"
    for key, scale, (mean, sd) in zip(
        names, (1, 1, 1e3, 1e3), (warming, slope, flux, melt), strict=True
    ):
        assert scale * mode[key] == pytest.approx(mean, abs=sd / 4)
        assert scale * derived.total_sd[key] == pytest.approx(sd, rel=0.15)
    residuals = mode["log_temperature"] - study.observed["log_temperature"].values
    assert 1000 * np.sqrt(np.mean(residuals**2)) == pytest.approx(rms, abs=0.6)
    assert derived.misfits == ()


def test_a_sweep_of_thickness_leaves_out_what_lies_below_a_members_bed(swept):
    members = firnfleet.open_result(swept)["members"].to_dataset().sortby("thickness")
    assert members["status"].values.tolist() == ["failed", "ok", "ok"]
    assert "parameters.thickness" in str(members["error"].values[0])
    assert np.ptp(members["temperature_change"].values[1:]) < 0.3
    assert np.isnan(members["log_temperature"][1:, -1]).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("other", "name"), [("firn", "temperature"), ("isotopes", "surface_temperature")]
)
def test_the_result_is_a_curve_for_another_study(swept, tmp_path, other, name):
    job = firnfleet.new(other, tmp_path / "sample")
    kept = [each for each in job.read_text().split("\n[") if not each.startswith("data.comp")]
    job.write_text("\n[".join([*kept, f'data.comparison]\nfile = "{swept}/result.zarr"']))
    given, summary = load_study(job).comparison, firnfleet.open_result(swept)["summary"]
    found = [given[key].values for key in (name, f"{name}_sd", f"{name}_age")]
    np.testing.assert_array_equal(found, [*summary["temperature"].values[:2], summary["age"]])


def test_a_step_in_the_log_is_a_misfit(study_of):
    study = study_of(log=lambda t: t.assign(temperature=t.temperature + 0.5 * (t.depth > 1500)))
    (misfit,) = postprocess(study).misfits
    assert "misses log_temperature" in misfit


def test_too_much_ice_over_a_melting_bed_conflicts_with_the_prior(plateau, study_of):
    study = study_of({"thickness": plateau.parameters["thickness"] + 200})
    (conflict,) = prior_findings(study, postprocess(study)).conflicts
    assert "bed_temperature" in conflict and "parameters.thickness" in conflict


def test_a_frozen_bed_that_would_melt_is_a_misfit(plateau, study_of):
    study = study_of({"thickness": plateau.parameters["thickness"] + 200, "bed": "frozen"})
    assert "A frozen bed would be at" in postprocess(study).misfits[-1]


def test_a_short_log_leaves_the_bed_a_guess(study_of):
    for parameters, count in (({}, 1), ({"bed": "melting"}, 0)):
        warnings = study_of(parameters, log=lambda t: t[t.depth < 2000]).warnings
        assert ["is a guess" in each for each in warnings] == [True] * count


def test_the_prior_widens_where_the_isotopes_are_missing(study_of):
    def prior_sd(study):
        theta = study.central.model.curves["theta"].basis
        return np.linalg.norm(theta[157] - theta[0])  # 21 ka less today

    study = study_of(isotopes=lambda t: t[(t.age < 12_000) | (t.age > 30_000)])
    assert "no samples at 14 to 26 " in study.warnings[0]
    assert prior_sd(study) > 2 * prior_sd(study_of())


FORMS = {
    "initials": {"log": lambda t: t.set_axis(["d", "t"], axis=1)},
    "upwards, in kelvin": {
        "log": lambda t: t[::-1].add([0, 273.15]).set_axis(["z (m)", "T (K)"], axis=1)
    },
    "down and up again": {"log": lambda t: pd.concat([t, t[::-1]])},
    "deuterium": {"isotopes": lambda t: t.assign(dD=8 * t.d18O + 10).drop(columns="d18O")},
    "isotopes by depth": {"isotopes": lambda t: t.drop(columns="age")},
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_are_read_as_they_are_published(study_of, form):
    plain, site = study_of().site, study_of(**FORMS[form]).site
    np.testing.assert_allclose(site.log.cell_temperature, plain.log.cell_temperature)
    np.testing.assert_allclose(site.isotopes, plain.isotopes, atol=1e-8)


REFUSALS = {
    "thickness is 2000 m, but data.timescale": ({"thickness": 2000}, {}),
    "but data.log reaches": ({}, {"log": lambda t: t.assign(depth=1.1 * t.depth)}),
    "heights above the bed": ({}, {"log": lambda t: t.assign(depth=t.depth.max() - t.depth)}),
    "needs five samples": ({}, {"log": lambda t: t.assign(depth=t.depth / 1000)}),
    "look like kelvin": ({}, {"log": lambda t: t.add([0, 273.15])}),
    "needs d18O or dD": ({}, {"isotopes": lambda t: t.drop(columns="d18O")}),
    "reach back over 1,000 years": ({}, {"isotopes": lambda t: t[t.age < 500]}),
    "must date some ice": ({}, {"timescale": lambda t: t[t.age < 300]}),
    "No sample of data.delta_age": ({}, {"delta_age": lambda t: t.assign(depth=4900.0)}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(study_of, message):
    parameters, changes = REFUSALS[message]
    with pytest.raises(InputError, match=message):
        study_of(parameters, **changes)
