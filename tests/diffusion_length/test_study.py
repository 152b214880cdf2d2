"""The `diffusion-length` study, from job files."""

import numpy as np
import pytest
from scipy.integrate import quad

import firnfleet
from benchmarks.diffusion_length import PAPER, core_lengths, south_pole_ratios
from benchmarks.real_data import example
from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.statistics.spectral_fit import Unresolved
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.diffusion_length.synthetic import diffused_series
from firnfleet.physics.firn.diffusion import ice_diffusivity

DEPTH = np.round(500 + 0.02 * np.arange(2000), 2)
AGE = 20 * DEPTH
# The lengths of δ17O and δD that match 0.06 m of δ18O at −51 °C.
LENGTHS = 0.06 / np.array([[1], [0.9874], [1.1091]])
_RNG = np.random.default_rng(0)
SERIES = _RNG.normal(diffused_series(DEPTH, LENGTHS, _RNG) - 50, 0.05) * [[1], [0.53], [8]]
D18O, D17O, DD = SERIES


def load(folder, settings, tables="", **columns):
    columns = {"depth": DEPTH, "d18O": D18O} | columns
    header = ",".join(columns).replace("age", "age (yr BP)")
    rows = np.column_stack(list(columns.values()))
    np.savetxt(folder / "core.csv", rows, "%.4f", ",", header=header, comments="")
    (folder / "job.toml").write_text(
        f'study = "diffusion-length"\n[data.record]\nfile = "core.csv"\n{tables}\n'
        f"[parameters]\n{settings}"
    )
    return load_study(folder / "job.toml")


def first_window(study):
    return study.evaluate({"window_depth": study.core.depths[0]}, None)


@pytest.mark.parametrize(
    ("settings", "centres"),
    [
        ("window = 10", [505, 515, 525, 535]),
        ("window = 15", [507.5, 522.5, 535]),
        ("window = 18", [509, 527]),
        ("window = 20\noverlap = 0.75", [510, 515, 520, 525, 530, 532.5]),
        ("window_years = 300", [507.5, 522.5, 535]),
    ],
)
def test_windows_by_depth_or_age(tmp_path, settings, centres):
    np.testing.assert_allclose(load(tmp_path, settings, age=AGE).core.depths, centres, atol=0.02)


def test_ages_from_a_table_of_their_own(tmp_path):
    (tmp_path / "ages.csv").write_text("depth,age (yr BP)\n0,0\n520,5200\n600,6800\n")
    study = load(tmp_path, "window_years = 200", '[data.ages]\nfile = "ages.csv"')
    np.testing.assert_allclose(study.core.depths, [510, 525, 535], atol=0.02)
    np.testing.assert_allclose(study.coordinates["age"].values, [5100, 5300, 5500], atol=0.5)


def test_the_order_of_rows_does_not_matter(tmp_path):
    reversed_ = load(tmp_path, "window = 20", depth=DEPTH[::-1], d18O=D18O[::-1])
    assert (
        first_window(reversed_)["sigma18"] == first_window(load(tmp_path, "window = 20"))["sigma18"]
    )


def test_a_window_that_is_mostly_gap_is_left_out(tmp_path):
    study = load(tmp_path, "window = 10", d18O=np.where(np.abs(DEPTH - 515) < 3, np.nan, D18O))
    np.testing.assert_allclose(study.core.depths, [505, 525, 535], atol=0.02)
    assert any("left out: 1, at 515 m" in note for note in study.notes)


def test_isotopes_are_converted_and_averaged(tmp_path):
    settings = "window = 40\ntemperature = -51\nsample_length = 0"
    found = first_window(load(tmp_path, settings, d17O=D17O, dD=DD))
    lengths = np.array([found[f"sigma{suffix}"] for suffix in ("18", "17", "D")])
    np.testing.assert_allclose(lengths, LENGTHS[:, 0], rtol=0.04)
    assert found["diffusion_length"] == pytest.approx(np.mean(lengths * [1, 0.9874, 1.1091]), 1e-4)
    sds = np.array([found[f"sigma{suffix}_sd"] for suffix in ("18", "17", "D")])
    whole = np.hypot(np.mean(sds * [1, 0.9874, 1.1091]), np.std(lengths * [1, 0.9874, 1.1091]))
    assert found["diffusion_length_sd"] == pytest.approx(whole, 0.005)


def test_an_isotope_may_be_missing_from_a_window(tmp_path):
    found = first_window(load(tmp_path, "window = 20", d17O=np.where(DEPTH < 520, np.nan, D17O)))
    assert np.isnan(found["sigma17"])
    assert found["diffusion_length"] == pytest.approx(found["sigma18"])


@pytest.mark.parametrize(
    ("settings", "oxygen", "deuterium"),
    [
        ("", 0.0915 * 0.02**2, 0.0915 * 0.02**2),
        ("sample_length = 0.01", 0.0915 * 0.01**2, 0.0915 * 0.01**2),
        ("instrument_length = 0.007\ninstrument_length_dD = 0.008", 0.007**2, 0.008**2),
    ],
)
def test_corrections_for_measuring(tmp_path, settings, oxygen, deuterium):
    found = first_window(load(tmp_path, f"window = 10\n{settings}", dD=DD))
    for name, expected in (("sigma18", oxygen), ("sigmaD", deuterium)):
        taken = found[f"{name}_uncorrected"] ** 2 - found[name] ** 2
        assert taken == pytest.approx(expected, rel=1e-3)


def test_the_correction_for_solid_ice(tmp_path):
    (tmp_path / "hole.csv").write_text("depth,temperature\n0,-30\n1000,-10\n")
    settings = "window = 20\nthickness = 1000\nsample_length = 0"
    found = first_window(load(tmp_path, settings, '[data.borehole]\nfile = "hole.csv"', age=AGE))

    def rate(depth):
        return 2 * ice_diffusivity(depth / 50 - 30) * 20 * ((900 - 510) / (900 - depth)) ** 2

    expected = quad(rate, 0, 510)[0]
    assert found["solid_ice_length"] ** 2 == pytest.approx(expected, rel=1e-4)
    assert found["sigma18_uncorrected"] ** 2 - found["sigma18"] ** 2 == pytest.approx(
        expected, 1e-4
    )


def test_a_window_of_noise_fails_with_its_depth(tmp_path):
    study = load(tmp_path, "window = 20", d18O=np.random.default_rng(0).normal(-50, 1, DEPTH.size))
    with pytest.raises(Unresolved, match="at 510 m: for δ18O"):
        first_window(study)


def test_an_outlier_is_warned_of_and_a_failed_window_is_undefined(tmp_path):
    values = np.where(DEPTH < 505, np.random.default_rng(0).normal(-50, 1, DEPTH.size), D18O)
    spike = 15 * np.exp(-0.5 * ((DEPTH - 522) / 0.02) ** 2)
    load(tmp_path, "window = 5\nblank_spikes = false", d18O=values + spike)
    summary = firnfleet.run(tmp_path / "job.toml", tmp_path / "run", backend="serial", report=False)
    assert summary["failed"] == 1
    assert "neighbours': 1, the first at 522.5 m" in summary["warnings"][-1]
    lengths = firnfleet.open_result(tmp_path / "run")["members"]["diffusion_length"]
    assert lengths.isnull().values.tolist() == [True] + 7 * [False]


def test_a_member_of_a_sweep_is_the_whole_core(tmp_path):
    settings = "window = 20\ninstrument_length = { uniform = [0.005, 0.03] }"
    study = load(tmp_path, settings, '[sweep]\ndesign = "latin"\nmembers = 4')
    assert study.variables["diffusion_length"].dims == ("depth",)
    small, large = (study.evaluate({"instrument_length": x}, None) for x in (0.01, 0.02))
    np.testing.assert_allclose(small["sigma18"] ** 2 - large["sigma18"] ** 2, [3e-4, 3e-4])


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ("", {}, "add window"),
        ("window = 10\nwindow_years = 250", {}, "not both"),
        ("window = 0.5", {}, "no window has 64 samples"),
        ("window = 100", {}, "no window has 64 samples that cover half"),
        ("window_years = 250", {}, "window_years needs ages"),
        ("window = 10\nthickness = 900", {"age": AGE}, "needs the temperature"),
        ("window = 10\nthickness = 520", {"age": AGE}, "does not reach"),
        ("window_years = 250", {"age": np.where(DEPTH == 501, 9000, AGE)}, "line 52"),
    ],
)
def test_a_wrong_job_is_refused(tmp_path, settings, columns, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, settings, **columns)


def test_b19_agrees_with_a_separate_fit_of_eq_1(shared):
    job = example(shared, "b19-spectra")
    depths, found = core_lengths(job, *PAPER, "parameters.annual_peak=false")  # Eq. 1 has no peak
    assert np.median(found["sigma18"].value[depths > 90]) == pytest.approx(0.106, rel=0.03)
    default = core_lengths(job)[1]["sigma18"]
    assert (np.abs(default.value - 0.106) < default.sd)[depths > 90].all()


def test_regression_south_pole_spectra_stay_near_the_published_lengths(shared, tmp_path):
    """Ours are 3 to 8 % shorter (docs/checks/diffusion-length.md); this keeps that from growing."""
    assert south_pole_ratios(shared / "firn/data", tmp_path, 3) == pytest.approx([1, 1, 1], abs=0.1)
