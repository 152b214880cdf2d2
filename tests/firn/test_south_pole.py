"""The real South Pole core."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.physics.firn.densification import herron_langway
from firnfleet.physics.firn.forward import steady_firn
from tests.firn.cores import run_chains, south_pole_files, warming
from tests.firn.real_cores import EXACT_LAW, case


@pytest.fixture(scope="module")
def from_files(shared, tmp_path_factory):
    return load_study(south_pole_files(shared, tmp_path_factory.mktemp("south-pole")))


def mode(study):
    return study.member(study.settings, None)


def test_regression_of_the_warming_from_the_authors_preparation(shared):
    """These are our values. The paper has 6.65 ± 0.96 K, after an upstream correction."""
    study = load_study(example(shared, "south-pole"))
    draws = run_chains(study.posterior("split"), 200)
    change = warming(study.core.age, draws["temperature"])
    assert change.mean() == pytest.approx(6.6, abs=0.28)
    assert change.std() == pytest.approx(1.1, rel=0.15)
    assert draws["acceptance_rate"].mean() > 0.85
    assert draws["n_steps"].max() == 1


def test_observations_from_the_authors_separate_files(shared, from_files):
    table = pd.read_csv(shared / "firn/data/spc14_observations_250yr.csv")
    np.testing.assert_allclose(from_files.core.age, table.age_a_bp, atol=1)
    np.testing.assert_allclose(from_files.core.depth, table.depth_m, atol=0.1)
    for name, column in [
        ("delta_age", "dage_direct_a"),
        ("diffusion_length", "sigma18_m"),
        ("layer_thickness", "layer_ice_eq_m"),
    ]:
        np.testing.assert_allclose(from_files.core.series[name].value, table[column], rtol=0.02)


def test_regression_of_the_warming_from_the_separate_files(from_files):
    """This is our value, half a kelvin above that from the authors' preparation."""
    change = warming(from_files.core.age, mode(from_files)["temperature"])
    assert change == pytest.approx(7.3, abs=0.3)


def test_regression_of_the_difference_from_the_authors_nitrogen_ties(shared, from_files):
    """It is 1.2 % and 2.1 %: they take other temperatures, 4 m of convection and a constant A.

    They also neglect the air's age, which is put back here.
    """
    ties = pd.read_csv(shared / "firn/data/spc14_d15n_ties.csv").iloc[2:]
    found = mode(from_files)
    np.testing.assert_allclose(found["gas_column_height"], ties.dch_m, rtol=0.015)
    firn = steady_firn(
        herron_langway, found["temperature"], found["accumulation"], from_files.settings.site
    )
    share = np.interp(from_files.core.ties.age, from_files.core.age, firn.delta_age / firn.ice_age)
    np.testing.assert_allclose(share * found["gas_thinning"], ties.thinning, rtol=0.025)


@pytest.mark.parametrize("law", ["ligtenberg", "goujon"])
def test_other_laws_are_colder_as_the_paper_finds(shared, tmp_path, law):
    usual, other = (
        mode(case("South Pole", shared, tmp_path, law=each, **EXACT_LAW))
        for each in ("herron-langway", law)
    )
    colder = usual["temperature"] - other["temperature"]
    assert colder.mean() > 0.5
    assert colder[:6].min() > 1
