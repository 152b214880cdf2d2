"""The sample job, which is Table 1 of Kaspari et al. (2008), against the paper's figures."""

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.layers.study import STUDY


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("everest")
    STUDY.write_sample(folder)
    return folder / "job.toml"


def run(job, *settings):
    study = load_study(job, [f"parameters.{setting}" for setting in settings])
    outputs = study.evaluate({}, None)
    return {
        name: dict(zip(study.years.tolist(), values, strict=True))
        for name, values in outputs.items()
        if np.ndim(values)
    }


def steady(job, *settings):
    study = load_study(job, [f"parameters.{each}" for each in ("flow_error=0", *settings)])
    return {name: array.values for name, array in study.postprocess(None).groups["steady"].items()}


def test_the_glacier_has_the_papers_thickness_and_depths(job):
    glacier = run(job)
    assert glacier["thickness"][2000] == pytest.approx(96.7, abs=1e-8)
    assert glacier["depth"][1535] == pytest.approx(86.56, abs=0.005)
    assert 96.7 - glacier["depth"][-2001 + 542] == pytest.approx(0.003, abs=0.0005)


def test_regression_of_the_spin_up_where_it_differs_from_the_paper(job):
    """These are our values. The paper has 94.467 m, 542 years, 67 mm, and AD 776 and 900."""
    glacier = run(job)
    thickness, depth = glacier["thickness"], glacier["depth"]
    assert thickness[1535] == pytest.approx(94.094, abs=0.001)
    years = sum(thickness[year] < thickness[1535] - 0.0005 for year in range(-2000, 1535)) + 1
    assert years == 549
    assert 96.7 - depth[-2001 + 2000] == pytest.approx(0.070, abs=0.0005)
    dates = np.interp([0.6, 0.9], 96.7 - np.array(list(depth.values())), list(depth))
    assert dates == pytest.approx([766, 891], abs=1)


@pytest.mark.parametrize(
    ("exponent", "rates", "lower"),
    [
        (1.01, [0.52, 0.55, 0.42, 0.39, 0.29, 0.64], -0.626),
        (1.21, [0.52, 1.10, 0.58, 0.49, 0.31, 0.68], 0.155),
    ],
)
def test_regression_of_other_exponents(job, exponent, rates, lower):
    """These are our values. The paper has −0.63 and 0.14 m."""
    other = run(job, f"exponent={exponent}", f"accumulation={rates}")
    assert other["depth"][1535] - run(job)["depth"][1535] == pytest.approx(lower, abs=0.001)


def test_a_start_in_500_bc_changes_nothing_after_700(job):
    early, late = run(job)["depth"], run(job, "first_year=-500")["depth"]
    assert max(abs(late[year] - early[year]) for year in range(700, 2001)) < 1e-8


def test_steady_fits_of_the_modelled_profile_round_to_the_papers(job):
    fits = steady(job)
    assert fits["steady_rate_at_exponent"] == pytest.approx(0.49, abs=0.005)
    assert fits["two_point_exponent"] == pytest.approx(1.3, abs=0.05)
    assert min(fits["segment_exponent"]) == pytest.approx(0.7, abs=0.05)


def test_regression_of_steady_fits_where_they_differ_from_the_paper(job):
    """These are our values. The paper's, from measured layers, are in docs/checks/layers.md."""
    fits = steady(job)
    assert fits["steady_exponent"] == pytest.approx(1.04, abs=0.005)
    assert fits["two_point_rate"] == pytest.approx(0.66, abs=0.005)
    assert fits["segment_rate"] == pytest.approx([0.77, 0.50, 0.46, 0.34, 0.68], abs=0.005)
    assert max(fits["segment_exponent"]) == pytest.approx(3.02, abs=0.005)


def test_the_shared_job_is_the_sample(job, shared_jobs):
    assert run(shared_jobs / "everest.toml") == run(job)


def test_a_sweep_over_exponent_thickness_and_start(job, tmp_path):
    overrides = [
        "parameters.exponent={ choice = [1.0, 1.11] }",
        "parameters.thickness={ choice = [90.0, 96.7] }",
        "parameters.first_year={ choice = [-2000, -500] }",
        "sweep.design=grid",
    ]
    summary = firnfleet.run(job, tmp_path, backend="serial", overrides=overrides, report=False)
    assert (summary["members"], summary["failed"], summary["warnings"]) == (8, 0, [])
    result = firnfleet.open_result(tmp_path)
    members = result["members"]
    np.testing.assert_allclose(members["thickness"].sel(year=2000), members["final_thickness"])
    late = members["first_year"] == -500
    assert (members["depth"].sel(year=-501).isnull() == late).all()
    paper = (members["exponent"] == 1.11) & (members["final_thickness"] == 96.7)
    np.testing.assert_allclose(members["depth"].sel(year=1535)[paper.values], 86.56, atol=0.25)
    assert [each.name for each in STUDY.figures(result)] == ["age-depth", "accumulation"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("parameters.accumulation=[0.5, 0.6]", "2 rates, but 5 break_years make 6 periods"),
        ("parameters.break_years=[1535, 1720, 1620, 1835, 1935]", "1620 follows 1720"),
        ("parameters.last_year=1900", "1935 is not before last_year"),
        ("parameters.first_year=1990", "cannot build a thickness"),
        ("parameters.first_year=2010", "after last_year"),
        ("parameters.thickness=2", "more than a fifth"),
        ("parameters.exponent=0.9", "parameters.exponent"),
        ("chains.draws=10", "chains find the rates"),
    ],
)
def test_a_wrong_history_is_refused(job, override, message):
    with pytest.raises(InputError, match=message):
        load_study(job, [override])
