"""The anchor, the regressor, and the errors of a mode and of the calibration."""

import numpy as np
import pytest
import xarray as xr

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.firn.calibration import calibration
from firnfleet.jobs.studies.firn.sample import true_core
from tests.firn.cores import observations, postprocess, prior_covariance, run_chains, study_of
from tests.firn.real_cores import Mode, warming_weights

AGES = np.arange(1000, 24000, 500.0)
WINDOWS = {"earlier": [19000, 23000], "later": [1000, 4000]}
FINE = true_core(np.arange(0, 25000, 50.0))
ALOFT = {"age": FINE["age"], "condensation_temperature": 0.7 * FINE["temperature"] - 5}


def study_with(folder, parameters=None, tables=None, ages=AGES, **sections):
    columns = observations(ages) | {"d18O": true_core(ages)["d18O"]}
    tables = {"observations": columns} | (tables or {})
    return study_of(folder, tables, parameters, change=WINDOWS, **sections)


def test_todays_climate_pins_the_young_end_of_the_prior(tmp_path):
    today = {"today_temperature": -40, "today_temperature_error": 0.3, "today_accumulation": 0.2}
    study = study_with(tmp_path, today, ages=np.append(0, AGES))
    prior = study.central.unknowns.prior
    assert prior.mean[:2] == pytest.approx([-40, np.log(0.2)], abs=0.02)
    sd = np.sqrt(np.diag(prior_covariance(prior))).reshape(-1, 5)
    drift = np.sqrt(3) * 50 / 3000 * np.array([5, 0.4])  # from 2000 to 1950
    assert sd[0, :2] == pytest.approx(np.hypot([0.3, 0.1], drift), rel=0.01)
    # Far from today, the centre is known as well as one value with an error of 5 K tells it.
    # The glacial's step comes on top.
    assert sd[-1, 0] ** 2 == pytest.approx(5**2 + 1 / (1 / 10**2 + 1 / 5**2) + 10**2, rel=0.01)


def test_an_anchor_corrects_another_law(tmp_path):
    today = {"today_temperature": -50, "today_temperature_error": 0.3}
    today |= {"today_accumulation": 0.085, "today_accumulation_error": 0.02}
    ages = np.append([100, 500], AGES)
    free, held = (
        Mode(study_with(tmp_path, {"law": "goujon", **each}, ages=ages)) for each in ({}, today)
    )
    assert abs(held.temperature[0] + 50) < 0.3 < 0.6 < abs(free.temperature[0] + 50)


def write_isotopes_result(path, position):
    values = ALOFT["condensation_temperature"].copy()
    values[::7] = np.nan
    summary = xr.Dataset(
        {"condensation_temperature": (("statistic", "sample"), [values[::-1]])},
        {"statistic": np.array(["mean"], object), position: ("sample", FINE[position][::-1])},
    )
    root = xr.Dataset(attrs={"format_version": 1, "summary": {}})
    xr.DataTree.from_dict({"/": root, "summary": summary}).to_zarr(path, consolidated=False)
    return path


@pytest.mark.parametrize("source", ["table", "age", "depth", "d18O"])
def test_a_regressor_finds_its_slope(tmp_path, source):
    if source == "d18O":
        study, slope = study_with(tmp_path, {"regressor": "d18O"}), 1 / 0.9
    else:
        aloft = ALOFT if source == "table" else write_isotopes_result(tmp_path / "r.zarr", source)
        study, slope = study_with(tmp_path, tables={"condensation_temperature": aloft}), 1 / 0.7
    truth = true_core(AGES)["temperature"]
    np.testing.assert_allclose(slope * study.regressor.anomaly, truth - truth.mean(), atol=0.1)
    derived = postprocess(study)
    mean, sd = derived.groups["approximation"]["regressor_slope"].values[:2]
    assert abs(mean - slope) < 0.5 * sd < 0.2
    assert any("not an independent calibration" in each for each in derived.warnings)


def test_an_anchor_counts_todays_value_of_the_regressor(tmp_path):
    study = study_with(tmp_path, {"today_temperature": -50}, {"condensation_temperature": ALOFT})
    assert study.central.unknowns.prior.mean[0] == pytest.approx(-50, abs=0.2)


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"regressor": "condensation_temperature"}, None, "needs .data.condensation_temperature"),
        ({"regressor": "d18O"}, slice(None), "unused"),
        ({}, slice(200), "runs from 0 to 9950 yr BP.*age_range"),
        ({}, slice(1), "two dated values"),
        (
            {"today_temperature": -50, "age_range": [6000, 24000]},
            slice(100, None),
            "starts at 5000",
        ),
    ],
)
def test_a_regressor_that_cannot_serve_is_refused(tmp_path, parameters, rows, message):
    tables = rows and {"condensation_temperature": {k: v[rows] for k, v in ALOFT.items()}}
    with pytest.raises(InputError, match=message):
        study_with(tmp_path, parameters, tables)


def test_a_mode_comes_with_its_uncertainty(tmp_path):
    study = study_with(tmp_path)
    derived, (_, sd) = postprocess(study), Mode(study).of(warming_weights(study))
    assert derived.total_sd["temperature_change"] == pytest.approx(sd, rel=0.07)
    assert "Laplace approximation" in derived.notes[0]

    sampled = study_with(tmp_path, chains={"draws": 1})
    from_chains = postprocess(sampled, run_chains(sampled.posterior("split"), 400))
    errors = [each.groups["calibration"]["d18O_slope_sd"].values for each in (derived, from_chains)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)


def test_a_sweep_may_switch_an_error_of_the_law_off(tmp_path):
    sizes = {"delta_age_law_error": {"choice": [0, 0.1]}, "law": "goujon"}
    study = study_with(tmp_path, sizes, sweep={"design": "grid"})
    without, with_it = (study.evaluate({"delta_age_law_error": sd}, None) for sd in (0, 0.1))
    assert set(without) == set(with_it)
    assert np.all(without["delta_age_factor"] == 1)
    assert np.all(with_it["delta_age_factor"] > 1.02)
    assert "join the members' spread" in postprocess(study).notes[0]


def test_the_calibration_counts_an_error_that_all_ages_share():
    """An amplitude that is uncertain by 5 % leaves the slope so, however many the ages."""
    rng, shape = np.random.default_rng(0), np.linspace(-4, 4, 200)
    histories = -50 + shape * rng.normal(1, 0.05, (1000, 1)) + rng.normal(0, 1, (1000, 1))
    arguments = -50 + shape, histories.std(axis=0), -45 + 0.9 * shape, 0.1
    shared = calibration(*arguments, [{"temperature": histories}])
    assert shared["d18O_slope"].values == pytest.approx(0.9)
    assert shared["d18O_slope_sd"].values == pytest.approx(0.05 * 0.9, rel=0.07)
    assert shared["d18O_intercept_sd"].values == pytest.approx(np.hypot(50 * 0.045, 0.9), rel=0.07)
    expected = np.sqrt(1 + (0.05 * shape) ** 2 + (0.1 / 0.9) ** 2)
    np.testing.assert_allclose(shared["d18O_temperature_sd"].values, expected, rtol=0.05)


def test_the_convective_zone_stays_positive(tmp_path):
    study = study_with(tmp_path, {"convective_zone": {"normal": [3, 3]}}, chains={"draws": 1})
    depth = run_chains(study.posterior("split"), 400)["convective_zone"]
    # Δage hardly feels it, so it keeps its prior: a normal that is cut one s.d. below its centre.
    assert depth.min() > 0
    assert depth.mean() == pytest.approx(3.863, abs=0.4)
