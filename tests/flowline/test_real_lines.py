"""The published lines. Their full inversions are in benchmarks/flowline_chains.py."""

import numpy as np
import pandas as pd
import pytest

import firnfleet
from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.flowline.line import FIELDS
from firnfleet.physics.flowline.radar import date_layers
from tests.flowline.published import (
    LINES,
    REGRESSION_LIMITS,
    UNSCALED,
    deep_ice,
    differences,
    forward,
    from_reference,
)

NO_FIRST_FIT = "parameters.misfit_weight=capped"


@pytest.mark.parametrize("line", LINES)
def test_regression_the_known_differences_from_the_supplement_do_not_grow(shared, line):
    """The limits lie just outside the differences in docs/checks/flowline.md."""
    np.testing.assert_array_less(differences(shared, line), list(REGRESSION_LIMITS.values()))


def test_line_b_agrees_with_an_independent_program_and_with_fine_steps(shared):
    np.testing.assert_array_less(from_reference(shared), [3, 1])


def test_folds_near_the_bed_are_flagged_and_need_unscaled_melt(shared):
    unscaled, scaled = forward(shared, UNSCALED), forward(shared)
    assert (np.diff(unscaled["age"]) < 0).any() and (unscaled["thinning"] > 0).all()
    assert np.flatnonzero(unscaled["overturned"])[0] > 240
    assert (np.diff(scaled["age"]) > 0).all() and not scaled["overturned"].any()


def test_the_warning_of_folds_names_scaled_melt_which_is_nearer_the_paper(shared, tmp_path):
    job = example(shared, "eastgrip-upstream")
    summary = firnfleet.run(job, tmp_path, backend="serial", report=False)
    (warning,) = summary["warnings"]
    assert "folds" in warning and "scale_melt = true" in warning
    assert deep_ice(shared, "B", True)[0] < deep_ice(shared, "B", False)[0] / 4


def test_regression_table_3s_ages_and_errors_at_grip(shared):
    """The limits lie just outside the differences from the paper's table."""
    layers = pd.read_csv(shared / "flow/data/eastgrip/gerber2021_table3.csv")[:15]
    scale = pd.read_csv(shared / "flow/data/greenland/GICC05modelext_NGRIP_GRIP_20yr.csv")
    scale = scale[["grip_depth_top_m", "age_top_yr_b2k", "mce_top_yr"]].dropna().to_numpy().T
    ages, sd = date_layers(layers["grip_depth_m"].to_numpy(), *scale, 10, 17e6)
    np.testing.assert_allclose(ages, layers["grip_age_yr_b2k"], atol=65)
    np.testing.assert_allclose(sd, layers["grip_age_pm_yr"], rtol=0.12)  # a mean over three lines


def test_the_twins_truth_leaves_only_its_noise(shared):
    study = load_study(example(shared, "eastgrip-twin"), [NO_FIRST_FIT])
    truth = pd.read_csv(shared / "flow/data/eastgrip/twin_truth.csv", comment="#")
    position = np.append(truth[list(FIELDS)].to_numpy().T, [0.10, 0.14])
    assert len(study.unknowns.centre) == 170 and study.unknowns.prior.contains(position)
    misfit = study.posterior("hamiltonian").quantities(position, None)["depth_misfit"]
    assert misfit == pytest.approx(13, abs=0.3)


def test_regression_little_dome_c_is_fitted_within_20_metres(shared):
    study = load_study(example(shared, "little-dome-c"), [NO_FIRST_FIT])
    position = study.problem.bounded_search().fit(study.unknowns.centre)
    assert study.observed["isochrone_depth"].values.shape == (19, 339)
    assert study.posterior("hamiltonian").quantities(position, None)["depth_misfit"] < 20
