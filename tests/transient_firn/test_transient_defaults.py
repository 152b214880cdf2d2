"""Under its defaults the inversion holds the truth, on cores that break its assumptions."""

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.transient_firn.alignment import aligned_start
from firnfleet.physics.firn.densification import (
    herron_langway,
    herron_langway_density,
    herron_langway_ice_depth,
    li_zwally,
    ligtenberg,
    simonsen,
)
from firnfleet.physics.firn.gas import nitrogen_enrichment
from tests.firn.cores import run_chains
from tests.transient_firn.cores import (
    coarsened,
    drawn_climates,
    errors_of,
    greenland,
    holocene,
    study_of,
    write_job,
)
from tests.transient_firn.other_laws import d15N_under
from tests.transient_firn.references import mean_of, summit_job


def rng():
    return np.random.default_rng(0)


def assert_held(folder, core, widest_jump=2):
    """Each measure is within 2.5 s.d. of its truth, and no s.d. is too wide to be of use."""
    errors = errors_of(study_of(folder, core.tables), core)
    for name, widest in (("jump", widest_jump), ("temperature", 3), ("log_accumulation", 0.06)):
        error, sd = errors[name]
        assert np.all(np.abs(error) < 2.5 * sd), name
        assert np.all(sd < widest), name


@pytest.fixture
def summit(shared, tmp_path):
    if not (shared / "firn/data/summit").is_dir():
        pytest.skip("there are no data of the Summit cores")
    return lambda name, **parameters: load_study(summit_job(shared, name, tmp_path, **parameters))


@pytest.mark.parametrize("law", [herron_langway, ligtenberg, simonsen, li_zwally])
def test_the_firn_of_the_synthetic_cores_is_the_laws_own_when_steady(law):
    d15N = d15N_under(law, 5.0, np.full(300, -45.0), np.full(299, 0.065))
    steady = nitrogen_enrichment(law(-45, 0.065, 350).lock_in_depth - 3, -45, 0)
    assert d15N[50] == pytest.approx(steady, rel=1e-3)


def test_a_warming_is_found_where_the_flow_model_is_far_out(tmp_path):
    assert_held(tmp_path, greenland(rng(), events=2, top=0.7, strain=0.5))


@pytest.mark.parametrize("strain", [0.35, 6])
def test_the_scan_reaches_the_thinning_of_ice_near_the_bed(tmp_path, strain):
    study = study_of(tmp_path, greenland(rng(), top=0.9, strain=strain).tables)
    start = study.central.unknowns.values(aligned_start(study.central, study.core))
    assert np.median(start["gamma"]) == pytest.approx(np.log(strain), abs=0.25)


def test_the_level_of_temperature_allows_for_another_law(tmp_path):
    assert_held(tmp_path, greenland(rng(), events=2, law=simonsen))


def test_a_small_cooling_in_quiet_d18O_is_kept(tmp_path):
    assert_held(tmp_path, holocene(rng(), events=1), widest_jump=0.5)


@pytest.mark.parametrize("name", ["timescale", "isotopes"])
def test_a_coarse_table_is_filled_in_from_the_other(tmp_path, name):
    core = greenland(rng(), events=1)
    whole, filled = (study_of(tmp_path, each.tables) for each in (core, coarsened(core, name)))
    assert f"data.{name} has over 200 yr" in " ".join(filled.notes)
    (onset,), rises = core.onsets, []
    for study in (whole, filled):
        age, prior = study.core.age, study.central.model.prior
        series = age[1:], np.array([np.log(prior.centre.accumulation), study.core.d18O[1:]])
        rises.append(
            mean_of(*series, onset - 150, onset - 50) - mean_of(*series, onset, onset + 200)
        )
    assert rises[1] == pytest.approx(rises[0], rel=0.25)


def test_a_change_that_neither_table_resolves_is_refused(tmp_path):
    core = coarsened(coarsened(greenland(rng(), events=1), "timescale"), "isotopes")
    with pytest.raises(InputError, match="neither can time"):
        study_of(tmp_path, core.tables)


def test_densities_count_across_the_blanks_between_them(tmp_path):
    tables, firn = holocene(rng(), events=1).tables, (-25, 0.2, 420)
    above, (depth, age) = np.arange(0.0, 240), tables["timescale"].values()
    depth, age = np.append(above, depth), np.append(3 * above, age)
    density = np.where(np.arange(depth.size) % 3, np.nan, herron_langway_density(depth, *firn))
    tables["timescale"] = {"depth": depth, "age": age, "density": density}
    core = study_of(tmp_path, tables).core
    expected = herron_langway_ice_depth(np.interp(core.age, age, depth), *firn)
    np.testing.assert_allclose(core.ice_depth, expected, atol=0.2)


@pytest.mark.parametrize("chains", [False, True])
def test_errors_that_no_datum_bears_on_are_in_the_interval(tmp_path, chains):
    tables, _, _, _, (onset,) = greenland(rng(), events=1)
    errors = {"timescale_error": 0.5, "law_jump_error": 0.5}
    windows = {"earlier": [onset + 100, onset + 300], "later": [onset - 150, onset - 50]}
    if chains:
        study = study_of(tmp_path, tables, errors, chains={"draws": 10})
        drawn, age = run_chains(study.posterior("split"), 100, warmup=20), study.ages["age"]
        earlier, later = (mean_of(age, drawn["temperature"], *each) for each in windows.values())
        series = later - earlier, drawn["accumulation"][..., 0]
        spreads = [each.std() / each.mean() for each in series]
    else:
        job = write_job(tmp_path, tables, errors, change={"warming": windows})
        firnfleet.run(job, tmp_path / "run", backend="serial", report=False)
        summary = firnfleet.open_result(tmp_path / "run")["summary"]
        series = summary["temperature_change_warming"], summary["accumulation"].isel(age=0)
        spreads = [float(each.sel(statistic="sd") / each.sel(statistic="mean")) for each in series]
    assert spreads == pytest.approx([0.6, 0.6], abs=0.2)  # the s.d. of exp(N(0, 0.5²)) is 0.6


def test_todays_climate_ties_the_level(tmp_path):
    core = holocene(rng(), events=1, law=simonsen)
    today = {"today_temperature": -31, "today_temperature_error": 0.3, "today_accumulation": 0.23}
    job = write_job(tmp_path, core.tables, today)
    assert not firnfleet.run(job, tmp_path / "run", backend="serial", report=False)["misfits"]
    found = firnfleet.open_result(tmp_path / "run")["summary"]["recent_temperature"]
    mean, sd = found.sel(statistic=["mean", "sd"]).to_numpy()
    assert mean == pytest.approx(-31, abs=1)
    assert sd < 1.05


def test_interstadial_19_at_grip(summit):
    """Lang et al. (1999) give 0.42 ± 0.05 ‰/K, which makes 15.5 ± 1.9 K of these windows."""
    study = summit("GRIP", age_range=[70000, 76000])
    age, warmth, _ = drawn_climates(study)
    warming = mean_of(age, warmth, 72140, 72240) - mean_of(age, warmth, 72390, 72590)
    assert warming.mean() == pytest.approx(15.5, abs=1.645 * np.hypot(1.9, warming.std()))
    assert warming.std() < 1.9
    assert study.evaluate({}, None)["delta_age"].max() == pytest.approx(1090, abs=100)


def test_the_cold_event_at_gisp2(summit):
    """The cooling is Kobashi et al.'s (2017), and the accumulation Cuffey and Clow's (1997)."""
    study = summit("GISP2", age_range=[7000, 10000])
    age, warmth, snow = drawn_climates(study)
    cooling = mean_of(age, warmth, 8140, 8200) - mean_of(age, warmth, 8270, 8470)
    assert cooling.mean() == pytest.approx(-2.45, abs=0.5)
    assert mean_of(age, snow, 8000, 9000).mean() == pytest.approx(0.225, abs=0.02)
    assert not study.warnings
