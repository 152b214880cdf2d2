"""The total s.d. of a change, and what it makes of samples outside the model's range."""

import numpy as np
import pytest

from benchmarks.real_data import example
from tests.isotopes.helpers import antarctic, forward, record, run, single, sweep_here

AGES = np.arange(0, 21_000, 1000.0)
CORE = record(AGES, 14 - AGES / 5000, -44 - AGES / 3000)
CHANGE = {"earlier": [18_000, 20_000], "later": [0, 2000]}
SWEEP = {"design": "random", "members": 4}
SURFACE = "surface_temperature_change"


def job(folder, data=None, **keys):
    return antarctic(folder, data or {"record": CORE}, **{"change": CHANGE} | keys)


def change(study, name="surface_temperature", **settings):
    series = single(study, **settings)[name]
    return series[..., :3].mean(axis=-1) - series[..., -3:].mean(axis=-1)


def terms(study, derived, name=SURFACE):
    values = derived.groups["uncertainty"][f"{name}_terms"].values
    return dict(zip(study.coordinates["term"].values, values, strict=True))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    study = job(tmp_path_factory.mktemp("plain"))
    return study, sweep_here(study)[0]


def test_each_term_is_the_change_rerun(plain):
    study, derived = plain
    found, base = terms(study, derived), change(study)
    by_alpha = [abs(change(study, alpha_diff=alpha) - base) for alpha in (1.008, 1.010)]
    by_closure = [
        abs(change(study, reanalysis=name) - change(study, reanalysis=name, closure="global"))
        for name in ("ncep", "era")
    ]
    assert found["alpha_diff"] == pytest.approx(np.mean(by_alpha))
    assert found["closure"] == pytest.approx(np.mean(by_closure) / 2)
    assert found["surface_slope"] == pytest.approx(6 * (1 / 0.67 - 1 / 0.71) / 2, rel=1e-3)
    assert found["temporal_slope"] == pytest.approx(0.3 * 6 / 0.69, rel=1e-3)
    assert found["surface_offset"] == 0
    assert found["mixing"] == pytest.approx(np.hypot(0.159, 0.159) / 0.69)
    assert terms(study, derived, "source_temperature_change")["mixing"] == pytest.approx(
        0.4525, 1e-3
    )
    assert derived.total_sd[SURFACE] == pytest.approx(np.linalg.norm(list(found.values())))


def test_a_varied_parameter_is_in_the_spread_and_not_in_the_budget(tmp_path, plain):
    study = job(tmp_path, parameters={"surface_slope": {"uniform": [0.6, 0.78]}}, sweep=SWEEP)
    slopes = np.array([0.6, 0.69, 0.78])
    others = [size for term, size in terms(*plain).items() if term != "surface_slope"]
    expected = np.linalg.norm([*others, np.std(6 / slopes, ddof=1)])
    total = sweep_here(study, surface_slope=slopes)[0].total_sd[SURFACE]
    assert total == pytest.approx(expected, rel=1e-3)
    # A spread that is less than the term does not replace it.
    for slopes in ([0.69], [0.689, 0.691]):
        total = sweep_here(study, surface_slope=slopes)[0].total_sd[SURFACE]
        assert total == pytest.approx(plain[1].total_sd[SURFACE])


def test_every_change_has_a_total(tmp_path, plain):
    upstream = {"age": [0, 30_000], "source_height": [0, 300]}
    data = {"record": CORE, "record_twin": CORE, "upstream": upstream}
    study = job(tmp_path, data, parameters={"linear_coefficients": [0.9, -0.4, -0.5, 1.3]})
    derived, alone = sweep_here(study)[0], plain[1].total_sd[SURFACE]
    for name in (SURFACE, f"twin_{SURFACE}"):
        assert derived.total_sd[name] == pytest.approx(alone)
    # The source was 180 m higher, and the lapse rates of 10 K/km and 8 ‰/km are good to a fifth.
    assert derived.total_sd["site_temperature_change"] == pytest.approx(np.hypot(alone, 0.36))
    assert derived.total_sd["site_d18O_change"] == pytest.approx(0.288)
    # The cores share the model's errors, so a stack does not average them down.
    assert derived.total_sd[f"stack_{SURFACE}"] == pytest.approx(alone, rel=0.03)
    one, stack = (derived.total_sd[f"{each}surface_temperature"][5] for each in ("", "stack_"))
    assert stack**2 == pytest.approx(one**2 - 3**2 / 2)  # only the sites' offsets are their own
    uncertainty = derived.groups["uncertainty"]
    departure = change(study, "linear_surface_temperature") - change(study)
    linear = uncertainty[f"linear_{SURFACE}_total_sd"].values
    assert linear == pytest.approx(np.hypot(alone, departure))
    assert {name for name in study.variables if name.endswith("_change")} < set(derived.total_sd)


def test_each_named_pair_has_its_own_total(tmp_path, plain):
    pairs = {"whole": CHANGE, "half": CHANGE | {"earlier": [9000, 11_000]}}
    study = job(tmp_path, change=pairs)
    derived = sweep_here(study)[0]
    assert derived.total_sd[f"{SURFACE}_whole"] == pytest.approx(plain[1].total_sd[SURFACE])
    half = terms(study, derived, f"{SURFACE}_half")
    assert half["temporal_slope"] == pytest.approx(0.3 * 3 / 0.69, rel=1e-3)


def seasonal_core(excess):
    """Return a core that warms by 1.5 K, whose later winters lie beyond the edge of the range."""
    ages = 50 * np.arange(80) + 25
    is_winter, is_later = np.arange(80) % 2 == 1, ages < 2000
    snow = forward(np.where(is_winter, 28, 15), np.where(is_winter, -36, -24) + 1.5 * is_later)
    return {
        "age": ages,
        "d18O": snow.d18O,
        "dD": snow.dD + np.where(is_later, excess, -0.01) * is_winter,
    }


SEASONS = {"earlier": [2000, 4000], "later": [0, 2000]}


def test_samples_just_outside_the_range_count_at_its_edge(tmp_path):
    data = {"record": seasonal_core(1.0), "record_twin": seasonal_core(1.0)}
    found = single(job(tmp_path, data, change={"a": SEASONS}, parameters={"stack_step": 200}))
    assert np.isnan(found["condensation_temperature"]).sum() == found["out_of_reach"] == 20
    for core in ("", "twin_", "stack_"):
        assert found[f"{core}condensation_temperature_change_a"] == pytest.approx(1.5, abs=0.01)
        assert found[f"{core}source_temperature_change_a"] == pytest.approx(0, abs=0.01)


def test_a_window_far_outside_the_range_has_no_change(tmp_path):
    data = {"record": seasonal_core(4.0), "record_twin": seasonal_core(-0.01)}
    pairs = SEASONS | {"old": {"earlier": [3000, 4000], "later": [2000, 3000]}}
    study = job(tmp_path, data, change=pairs, parameters={"stack_step": 200})
    found = single(study)
    assert np.isnan([found[SURFACE], found[f"stack_{SURFACE}"]]).all()
    assert np.isfinite([found[f"twin_{SURFACE}"], found[f"{SURFACE}_old"]]).all()
    assert np.isnan(found["stack_source_temperature"]).tolist() == [True] * 10 + [False] * 10
    _, of_window = sweep_here(study)[0].misfits
    assert f"data.record: {SURFACE} and" in of_window


def test_a_lone_wild_sample_is_left_out_of_a_change(tmp_path, plain):
    core = record(65 * np.arange(60), [14] * 60, -44)
    core["dD"][3] += 100
    study = job(tmp_path, {"record": core}, change=SEASONS)
    assert single(study)["source_temperature_change"] == pytest.approx(0, abs=1e-6)
    assert sweep_here(study)[0].misfits == plain[1].misfits == ()


def test_dome_c_has_an_error_like_the_papers_cores(shared, tmp_path):
    job = example(shared, "epica-dome-c")
    summary, _ = run(job, tmp_path / "run", ["parameters.temporal_slope_error=0"])
    assert 0.35 < summary["quantities"][SURFACE]["sd"] < 0.65
    assert summary["fits"]
