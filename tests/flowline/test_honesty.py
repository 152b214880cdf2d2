"""Weights, scaled errors, flags and warnings."""

import numpy as np
import pytest
from scipy.stats import truncnorm

from firnfleet.jobs.studies.flowline.posterior import weighted
from firnfleet.jobs.studies.flowline.sample import TRUE_FIELDS, TRUE_SENSITIVITIES
from firnfleet.jobs.studies.flowline.settings import Settings
from firnfleet.jobs.studies.flowline.study import STUDY
from firnfleet.physics.flowline.line import FIELDS
from tests.flowline.test_study import run

TRUTH = np.append(TRUE_FIELDS, TRUE_SENSITIVITIES)
SHORT = {"count": 1, "warmup": 20, "draws": 10}


@pytest.mark.parametrize(
    ("picks", "counts"),
    [((37, 37, 37), (37, 37, 37)), ((2000, 900), (500, 500)), ((2000, 5), (500, 5))],
)
def test_by_default_no_pick_counts_more_than_once(picks, counts):
    observed = np.where(np.arange(max(picks)) < np.array(picks)[:, None], 1.0, np.nan)
    weighting = weighted(observed, 13, Settings())
    np.testing.assert_allclose(np.sum((13 * weighting.weights) ** 2, axis=1), counts)


def error_scales(problem, position):
    predicted = problem.model.predict(problem.unknowns.values(position))
    return [each.fitted_scale(predicted[name]) for name, each in problem.observations.items()]


def test_a_line_that_fits_keeps_its_density(sample):
    sample.parameters |= {"depth_sd": 11, "strain_rate_sd": 6e-6}
    scaled = sample.study().problem
    sample.parameters["scale_errors"] = False
    assert error_scales(scaled, TRUTH) == [1, 1]
    assert scaled.log_density(TRUTH) == pytest.approx(sample.study().problem.log_density(TRUTH))


def test_understated_errors_give_the_posterior_of_the_true_ones(sample):
    """Only the picks' error is understated, so the strain rates must keep their weight."""
    sample.parameters["scale_errors"] = False
    right = sample.study().problem
    sample.parameters |= {"scale_errors": True, "depth_sd": 2.5}
    found = sample.study().problem
    assert error_scales(found, TRUTH) == pytest.approx([4, 1], rel=0.08)
    np.testing.assert_allclose(*(np.diag(e.curvature(TRUTH)) for e in (found, right)), rtol=0.1)
    step = np.linalg.solve(right.curvature(TRUTH), right.gradient(TRUTH)[1])
    assert found.gradient(TRUTH)[1] @ step == pytest.approx(right.gradient(TRUTH)[1] @ step, 0.1)


def test_chains_report_the_scale_the_misfit_and_picks_that_count_too_often(sample):
    sample.parameters |= {"depth_sd": 2.5, "misfit_weight": 500}
    sample.keys["chains"] = SHORT
    summary, _ = run(sample)
    assert summary["quantities"]["depth_error_scale"]["mean"] == pytest.approx(4, rel=0.08)
    (misfit,) = summary["misfits"]
    assert "times their error of 2.5" in misfit and summary["fits"] is False
    assert "The 481 picks count as 1000 observations, but" in " ".join(summary["warnings"])


def test_old_and_accreted_ice_are_flagged_said_and_drawn(sample):
    sample.forward()
    sample.edit("line", slice(31, None), sample.table("line").columns.get_loc("melt"), -0.005)
    summary, result = run(sample)
    core = result["summary"].to_dataset().sel(statistic="mean")
    accreted, older = core["accreted"] == 1, core["beyond_isochrones"] == 1
    assert accreted[-1] and older.any() and not (accreted & older).any()
    np.testing.assert_array_equal(older, core["age"] > 40_000)
    for name in ("age", "upstream_distance", "thinning", "source_elevation"):
        np.testing.assert_array_equal(core[name].isnull(), accreted)
    old, frozen = (float(core["depth"][flag][0]) for flag in (older, accreted))
    said = " ".join(summary["warnings"])
    assert f"{old:g} m down is older than the oldest isochrone, 40000" in said
    assert any(f"{frozen:g} m down may have frozen on" in note for note in summary["notes"])
    assert "trajectories" in result and "core" in [each.name for each in STUDY.figures(result)]


def test_a_layer_that_melts_away_before_a_lake_is_warned_of(sample):
    line = sample.forward().table("line")
    sample.write("line", line.assign(melt=np.where(line.index > 40, -0.02, 0.15)))
    assert any("lifts them off the bed" in warning for warning in run(sample)[0]["warnings"])


def test_chains_may_freeze_ice_on(sample):
    sample.parameters["melt"] = {"uniform": [-0.02, 0.05]}
    freezing = np.where(np.arange(26) == 6, -0.01, TRUTH)
    assert np.isfinite(sample.study().problem.log_density(freezing))


def test_the_priors_that_are_checked_are_those_that_are_sampled(sample):
    sample.parameters |= {"kink_height": {"normal": [2700, 300]}, "warm_sensitivity": 0.1}
    study = sample.study()
    marginals, prior = study.prior_marginals(), study.unknowns.prior
    assert list(marginals) == [*FIELDS, "cold_sensitivity"]
    highest = np.hstack([each.from_normal(8.0) for each in marginals.values()])
    np.testing.assert_allclose(highest, prior.high)
    kink = truncnorm.median(-9, (prior.high[12:18] - 2700) / 300, 2700, 300)
    np.testing.assert_allclose(marginals["kink_height"].from_normal(0.0), kink)
