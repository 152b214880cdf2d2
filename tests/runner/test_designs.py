"""Designs of sweeps, and the Sobol indices of the sensitivity design."""

import hashlib
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import firnfleet
from firnfleet.ensemble.design import designs, sobol
from firnfleet.ensemble.design.distributions import Choice, LogUniform, Normal, Uniform
from firnfleet.ensemble.merging.sensitivity import sobol_indices
from tests.runner.helpers import run, write_job

PRIORS = {"a": Uniform(2, 5), "b": LogUniform(1, 100), "c": Normal(3, 2), "d": Choice(("x", "y"))}
KINDS = ["sobol", "latin", "random", "sensitivity"]


@pytest.mark.parametrize("kind", KINDS)
def test_any_stretch_equals_that_of_the_whole(kind):
    design = designs.sampled(kind, PRIORS, 64, seed=1)
    whole = design.columns(0, design.size)
    np.testing.assert_equal(design.columns(13, 41), {name: whole[name][13:41] for name in whole})
    assert not np.isin(
        designs.sampled(kind, PRIORS, 64, seed=2).columns(0, 64)["a"], whole["a"]
    ).any()


@pytest.mark.parametrize(
    ("width", "start", "stop", "digest"),
    [
        (1, 0, 1, "939a47f2705c"),
        (3, 0, 64, "b931ee7e414d"),
        (7, 37, 300, "d5350670c27e"),
        (1200, 1021, 1027, "695b17f2702f"),
        (20, 999_990, 10**6, "3f5645c8df93"),
    ],
)
def test_sobol_points_never_change(width, start, stop, digest):
    """The digests are of release 0.2.0's points. Other points would spoil a resumed sweep."""
    points = sobol.sobol_points(width, start, stop, 5)
    assert hashlib.sha256(points.tobytes()).hexdigest().startswith(digest)


def test_a_random_design_does_not_import_scipys_statistics():
    script = """
import sys
from firnfleet.ensemble.design import designs, distributions
designs.sampled("random", {"a": distributions.Normal(0, 1)}, 8, 1).columns(0, 8)
sys.exit("scipy.stats" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("kind", KINDS)
def test_only_extensible_designs_keep_their_first_members(kind):
    short, long = (designs.sampled(kind, PRIORS, n, seed=1).columns(0, 16)["a"] for n in (16, 64))
    assert np.array_equal(short, long) == (kind in designs.EXTENSIBLE)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_members_follow_their_distributions(kind):
    columns = designs.sampled(kind, PRIORS, 1024, seed=1).columns(0, 1024)
    exact = {"a": stats.uniform(2, 3), "b": stats.loguniform(1, 100), "c": stats.norm(3, 2)}
    for name, distribution in exact.items():
        distance = stats.kstest(columns[name], distribution.cdf).statistic
        assert distance <= (0.051 if kind == "random" else 1 / 1024)  # the 1 % point; one stratum
    assert np.mean(columns["d"] == "x") == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("prior", PRIORS.values())
def test_chains_and_sweeps_share_each_distribution(prior):
    expected = prior.quantile(np.array([0.2, 0.9])).tolist()
    assert [prior.from_normal(z) for z in stats.norm.ppf([0.2, 0.9])] == pytest.approx(expected)


def test_grid_has_every_combination_and_the_ends_of_ranges():
    design = designs.grid({"b": PRIORS["b"], "d": PRIORS["d"]}, 6)
    columns = design.columns(0, design.size)
    assert columns["b"] == pytest.approx([1, 1, 10, 10, 100, 100])
    assert columns["d"].tolist() == ["x", "y"] * 3
    with pytest.raises(firnfleet.InputError, match="Give 54 or 128"):
        designs.grid(PRIORS, 100)


def test_table_keeps_text_whole_numbers_and_truth_values(tmp_path):
    (tmp_path / "rows.csv").write_text("count,word,twice,x\n2,ice,true,0.5\n3,firn,FALSE,-999\n")
    model = "def f(count, word, twice, x):\n    return {'y': len(word * count) * (1 + twice) + x}"
    run(
        write_job(tmp_path, 'study = "model.py:f"\nsweep.table = "rows.csv"', model), tmp_path / "r"
    )
    members = firnfleet.open_result(tmp_path / "r")["members"]
    assert members["y"].values.tolist() == [12.5, -987]
    assert members["word"].values.tolist() == ["ice", "firn"]


def test_sobol_indices_of_the_ishigami_function(tmp_path):
    """Exact values for a = 7 and b = 0.1 (Ishigami and Homma 1990)."""
    model = """
from math import sin
def f(x1, x2, x3):
    y = sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3**4 * sin(x1)
    return {"y": y, "pair": [x2, y]}
"""
    ranges = "".join(f"parameters.x{i}.uniform = [{-np.pi}, {np.pi}]\n" for i in (1, 2, 3))
    text = f'study = "model.py:f"\n{ranges}sweep = {{ design = "sensitivity", members = 4096 }}'
    assert run(write_job(tmp_path, text, model), tmp_path / "r")["members"] == 5 * 4096

    first, second, mixed = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + mixed, second, mixed]]) / (
        first + second + mixed
    )
    found = firnfleet.open_result(tmp_path / "r")["sensitivity"]
    estimate, low, high = found["y"].transpose("bound", ...).values
    np.testing.assert_allclose(estimate, exact, atol=0.01)
    assert np.all((low < exact) & (exact < high) & (high - low < 0.12))
    np.testing.assert_allclose(found["pair"][..., 1], found["y"], atol=1e-12)
    np.testing.assert_allclose(found["pair"][:, 0, :, 0], [[0, 1, 0]] * 2, atol=0.01)


def test_sobol_indices_equal_scipys_and_leave_out_failed_groups():
    rng = np.random.default_rng(1)
    values = rng.normal(5, 1, size=(65, 4, 2))
    a, b, *mixed = values[:64].transpose(1, 2, 0)
    expected = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=64)
    values[64, 2] = np.nan
    found = sobol_indices(values, rng)[:, 0]
    np.testing.assert_allclose(found, [expected.first_order.T, expected.total_order.T])
