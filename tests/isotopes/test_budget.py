"""The uncertainty budget of the `isotopes` study, against members run one by one."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.isotopes.helpers import antarctic, forward, record, single, sweep_here

TEMPERATURES = ("source_temperature", "condensation_temperature", "surface_temperature")


def uncertainty(study):
    group = sweep_here(study)[0].groups["uncertainty"]
    arrays = {name: (array.dims, array.values) for name, array in group.items()}
    return xr.Dataset(arrays, {"term": study.coordinates["term"].values})


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    ages = np.arange(0, 21_000, 1000.0)
    core = record(ages, 14 - ages / 5000, -44 - ages / 3000)
    return antarctic(tmp_path_factory.mktemp("core"), {"record": core})


@pytest.fixture(scope="module")
def budget(study):
    return uncertainty(study)


def test_the_budget_term_by_term(study, budget):
    def difference(one, other, name="source_temperature"):
        return single(study, **one)[name] - single(study, **other)[name]

    schemes = ("constant_rh", "saturation", "fixed_rh80")
    slopes = (0.0051, 0.0052, 0.0053, 0.0054)
    era, closed = {"reanalysis": "era"}, {"closure": "global"}
    differences = {
        "supersaturation": [difference({}, {"supersaturation_slope": b}) for b in slopes],
        "alpha_diff": [difference({}, {"alpha_diff": alpha}) for alpha in (1.008, 1.010)],
        "closure": [difference({}, closed) / 2, difference(era, era | closed) / 2],
        "reanalysis": [difference({}, era), difference(closed, era | closed)],
        "precipitation": [
            difference({"precipitation": "fixed_rh90"}, {"precipitation": name}) for name in schemes
        ],
    }
    absolute, relative = (budget[f"source_temperature_{k}_terms"] for k in ("absolute", "relative"))
    for term, pairs in differences.items():
        anomalies = pairs - np.mean(pairs, axis=1, keepdims=True)
        assert_allclose(absolute.sel(term=term), np.abs(pairs).mean(axis=0), atol=1e-9)
        assert_allclose(relative.sel(term=term), np.abs(anomalies).mean(axis=0), atol=1e-9)
    assert_allclose(relative.sel(term="mixing"), 0.32)
    assert_allclose(budget["source_temperature_absolute"] ** 2, (absolute**2).sum("term"))


def test_the_surface_budget_adds_the_slope(budget):
    surface, condensation = (budget[f"{name}_relative_terms"] for name in TEMPERATURES[:0:-1])
    assert_allclose(surface[:6], condensation[:6] / 0.69, atol=1e-9)
    base = budget["condensation_temperature_base"]
    expected = abs(base - base.mean()) * (1 / 0.67 - 1 / 0.71) / 2
    assert_allclose(surface.sel(term="surface_slope"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "absolute", "relative"), [("source", 0.0197, 0.32), ("condensation", 0.055, 0.159)]
)
def test_mixing_takes_the_authors_constants(budget, name, absolute, relative):
    for kind, expected in (("absolute", absolute), ("relative", relative)):
        assert_allclose(budget[f"{name}_temperature_{kind}_terms"].sel(term="mixing"), expected)


def test_the_slope_turns_about_the_intercept(budget):
    found = budget["surface_temperature_absolute_terms"].sel(term="surface_slope")
    above_intercept = budget["condensation_temperature_base"] + 8.2
    assert_allclose(found, abs(above_intercept) * (1 / 0.67 - 1 / 0.71) / 2)


@pytest.mark.parametrize("term", ["surface_slope", "temporal_slope", "surface_offset"])
def test_the_surface_relation_is_no_term_of_the_other_temperatures(budget, term):
    for name in TEMPERATURES[:2]:
        assert (budget[f"{name}_absolute_terms"].sel(term=term) == 0).all()


def surface_term(budget, term):
    return budget["surface_temperature_absolute_terms"].sel(term=term)


def test_the_slope_through_time_acts_on_the_departure_from_today(budget):
    """The first two samples, of 0 and 1000 yr BP, are today's."""
    departure = (np.arange(0, 21_000, 1000) - 500) / 3000 / 0.69
    assert_allclose(surface_term(budget, "temporal_slope"), 0.3 * abs(departure), atol=0.005)


@pytest.mark.parametrize(
    ("position", "departure"),
    [
        ({"depth": [5, 300]}, [0, 4]),
        ({"age": [15_000, 20_000]}, [3.2, 7.2]),  # today is 7 K above the fifth percentile
        ({"depth": [400, 500]}, [3.2, 7.2]),
        ({}, [0, 0]),
    ],
)
def test_today_in_a_record_that_lacks_ages_or_the_present(tmp_path, position, departure):
    snow = forward(14, [-44, -48])
    budget = uncertainty(
        antarctic(tmp_path, {"record": {"d18O": snow.d18O, "dD": snow.dD} | position})
    )
    assert_allclose(surface_term(budget, "temporal_slope") * 0.69 / 0.3, departure, atol=0.01)


def test_a_sample_just_outside_the_base_model_has_no_budget(tmp_path):
    snow = forward([14, 28], -44)
    columns = {"d18O": snow.d18O, "dD": snow.dD + np.array([0, 0.1])}
    terms = uncertainty(antarctic(tmp_path, {"record": columns}))
    assert terms["source_temperature_absolute_terms"][:, 0].notnull().all()
    assert terms["source_temperature_absolute_terms"][:, 1].isnull().all()


@pytest.mark.parametrize("kind", ["absolute", "relative"])
def test_all_the_terms_add_in_quadrature(budget, kind):
    terms = budget[f"surface_temperature_{kind}_terms"]
    assert (terms[:8].max("sample") > 0).all()
    assert_allclose(budget[f"surface_temperature_{kind}"], np.linalg.norm(terms, axis=0))
