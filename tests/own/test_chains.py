"""Chains on a likelihood that needs a start, fails, is noisy or derives quantities."""

import math

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.execution.calls import BadAnswer
from firnfleet.ensemble.execution.likelihood_values import read_answer, unlike
from firnfleet.jobs.studies.catalogue import load_study
from tests.runner.helpers import assert_same_results, run, write_job

JOB = """
study = "model.py:f"
parameters.a.uniform = [0, 1]
chains = { count = 2, warmup = 50, draws = 200, block = 100, thin = 2 }
"""
WALK = JOB.replace("count", 'sampler = "metropolis", count')


def test_a_start_reaches_what_the_prior_never_would(tmp_path):
    model = """
import numpy as np
def f(a):
    return -0.5 * np.sum((a - np.arange(1, 13)) ** 2) / 0.01 if (np.diff(a) > 0).all() else -np.inf
"""
    job = write_job(
        tmp_path, JOB.replace("a.uniform = [0, 1]", "a={uniform=[0,13],size=12}"), model
    )
    with pytest.raises(firnfleet.RunError, match=r"could not start.*chains\.start"):
        run(job, tmp_path / "run")
    run(job, tmp_path / "run", f"chains.start.a={list(range(1, 13))}")
    draws = firnfleet.open_result(tmp_path / "run")["posterior/a"].values
    assert np.abs(draws - np.arange(1, 13)).max() < 0.7
    with pytest.raises(firnfleet.InputError, match=r"chains\.start: .* there"):
        run(job, tmp_path / "run", "chains.start.a=2")


PRIORS = """
study = "model.py:f"
[parameters]
vague = { normal = [0, 1e6] }
positive = { lognormal = [0, 1] }
cut = { normal = [0, 1], bounds = [1, 2] }
whole = { integers = [1, 3] }
law = { choice = ["glen", "goldsby"] }
free = { loguniform = [1, 100] }
[chains]
draws = 10
start = { vague = 5, positive = 2.0, cut = 1.2, whole = 3, law = "goldsby" }
"""


def test_starts_are_scattered_about_the_given_values(tmp_path):
    job = write_job(tmp_path, PRIORS, "def f(vague, **rest):\n    return -0.5 * (vague - 5) ** 2")
    posterior, rng = load_study(job).posterior("metropolis"), np.random.default_rng(0)
    starts = [posterior.quantities(posterior.target.start(rng), rng) for _ in range(30)]
    found = {name: np.array([start[name] for start in starts]) for name in starts[0]}
    for name, centre, reach in [("vague", 5, 7), ("positive", 2, 1), ("cut", 1.2, 0.2)]:
        assert np.abs(found[name] - centre).max() < reach
        assert len(set(found[name])) == 30
    assert (set(found["law"]), set(found["whole"])) == ({1}, {3})
    assert np.ptp(found["free"]) > 30


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("chains.start.vage=1", "Did you mean 'vague'"),
        ("chains.start.cut=3", "outside its prior"),
        ("chains.start.law=nye", "outside its prior"),
        ("chains.start.positive=big", "give one value"),
        ("chains.start.vague=[1,2]", "give one value"),
        ("chains.on_error=skip", "'stop' or 'reject'"),
        ("chains.time_limit=soon", "not a length of time"),
        ("study=firn", r"chains\.start: this is for a function of your own"),
        ("setup=g", "setup: model.py has no function 'g'"),
    ],
)
def test_wrong_keys(tmp_path, override, message):
    with pytest.raises(firnfleet.InputError, match=message):
        run(write_job(tmp_path, PRIORS, "def f(**values): return 0"), tmp_path / "run", override)


FAULTY = """
import os, pathlib
import numpy as np, xarray as xr
log = os.open(pathlib.Path(__file__).with_name("calls"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
series = np.zeros(2)

def f(a):
    os.write(log, b"%r\\n" % a)
    if 0.60 < a < 0.62: raise RuntimeError("step size underflow")
    if a > 0.9: return np.nan
    if a < 0.1: return np.inf
    series[:] = a, 2 * a
    age = xr.DataArray(series, {"depth": [10, 20]}, attrs={"units": "yr"})
    return -0.5 * ((a - np.array([0.5])) / 0.1) ** 2, {"inverse": 1 / a, "age": age}
"""


def test_errors_are_counted_and_derived_quantities_stored(tmp_path):
    job, calls = write_job(tmp_path, JOB, FAULTY), tmp_path / "calls"
    summary = run(job, tmp_path / "whole", "chains.on_error=reject")
    # Each of a chain's two blocks begins by checking the stored state, at a point seen before.
    # One call of the run is made again, to check that the model keeps no state.
    seen = calls.read_text().split()
    assert summary["evaluations"] == len(seen) - 5
    a = np.array(seen, dtype=float)
    wrong = {"failed": (a > 0.6) & (a < 0.62), "gave NaN": a > 0.9, "gave +inf": a < 0.1}
    for (words, which), warning in zip(wrong.items(), summary["warnings"], strict=False):
        assert warning.startswith(f"{which.sum()} of {len(a) - 5} calls of the model {words}")
        assert any(f"{{'a': {value!r}}}" in warning for value in a[which].tolist())
    assert "RuntimeError: step size underflow" in summary["warnings"][0]
    draws = firnfleet.open_result(tmp_path / "whole")["posterior"].to_dataset()
    assert (draws["inverse"] == 1 / draws["a"]).all()
    assert (draws["age"].sel(depth=20) == 2 * draws["a"]).all()
    assert draws["age"].attrs["units"] == "yr"

    with pytest.raises(firnfleet.RunError, match=r"(?s)failed at \{'a': 0\.6.*on_error=reject"):
        run(job, tmp_path / "died")
    resumed = run(job, tmp_path / "died", "chains.on_error=reject")
    assert resumed | {"usage": None} == summary | {"usage": None}
    assert_same_results(tmp_path / "died", tmp_path / "whole")
    with pytest.raises(firnfleet.InputError, match=r"chains\.on_error"):
        run(job, tmp_path / "died")

    for part in (tmp_path / "died/parts").glob("chain1-*-0000250.zip"):
        part.unlink()
    halves = [
        firnfleet.merge(tmp_path / "died", tmp_path / f"{k}.zarr", drop_chains=drop, report=False)
        for k, drop in enumerate([[], [0], [1]])
    ]
    cut, only_1, only_0 = (half["evaluations"] for half in halves)
    # Each result counts the search, and chain 0's last block is not in the first.
    assert cut == only_1 + only_0 - summary["search"]["calls"] - 100 * 2


@pytest.mark.parametrize(
    ("fault", "words"), [("os.abort()", "Aborted"), ("time.sleep(1000)", "chains.time_limit")]
)
def test_a_crash_or_a_hang_names_its_point_and_can_be_rejected(tmp_path, fault, words):
    model = f"""
import os, time
def f(a):
    if a == POINT:
        {fault}
    if "LOG" in os.environ:
        print(a, file=open(os.environ["LOG"], "a"))
    return -0.5 * ((a - 0.5) / 0.1) ** 2
"""
    short = ["chains.count=1", "chains.draws=20", "chains.warmup=20", "chains.time_limit=0.5"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOG", str(tmp_path / "seen"))
        sound = run(write_job(tmp_path, JOB, "POINT = None" + model), tmp_path / "sound", *short)
    point = (tmp_path / "seen").read_text().split()[-9]
    job = write_job(tmp_path, JOB, f"POINT = {point}" + model)
    with pytest.raises(firnfleet.RunError, match=f"failed at {{'a': {point}}}.*{words}"):
        run(job, tmp_path / "run", *short)
    summary = run(job, tmp_path / "run", *short, "chains.on_error=reject")
    assert summary["warnings"][0].startswith(
        f"1 of {sound['evaluations']} calls of the model failed"
    )


def test_crashes_give_the_chain_that_errors_would(tmp_path):
    model = "import os\ndef f(a, how):\n    return -50 * (a - 0.5) ** 2 if a < 0.8 else eval(how)"
    job = write_job(tmp_path, WALK, model)
    short = ["chains.count=1", "chains.draws=4", "chains.warmup=2", "chains.on_error=reject"]
    raised = run(job, tmp_path / "raised", *short, "parameters.how=1/0")
    crashed = run(job, tmp_path / "crashed", *short, "parameters.how=os._exit(3)")
    assert_same_results(tmp_path / "raised", tmp_path / "crashed")
    assert int(raised["warnings"][0].split()[0]) > 1
    assert crashed["warnings"][0].partition("}")[0] == raised["warnings"][0].partition("}")[0]


@pytest.mark.parametrize("source", ["rng", "np.random"])
def test_a_noisy_likelihood_gives_the_exact_posterior(tmp_path, source):
    """The noise is unbiased in the likelihood, and so great that it alone rejects most steps."""
    model = f"""
import numpy as np
def f(a, k{", rng" * (source == "rng")}):
    sd = 1.0 + 0.5 * k
    noise = {source}.normal(-sd**2 / 2, sd)
    return -0.5 * ((a - 0.5) / 0.1) ** 2 + noise, {{"noise": noise}}
"""
    lengths = ["chains.draws=2000", "chains.warmup=300", "chains.thin=10", "chains.block=1000"]
    job = write_job(tmp_path, JOB + "parameters.k.choice = [0, 1]", model)
    summary = run(job, tmp_path / "run", *lengths)
    found = summary["quantities"]
    assert firnfleet.open_result(tmp_path / "run")["diagnostics/a"].sel(diagnostic="ess_bulk") > 400
    assert found["k"]["mean"] == pytest.approx(0.5, abs=0.07)
    assert (found["a"]["mean"], found["a"]["sd"]) == pytest.approx((0.5, 0.1), abs=0.012)
    # The estimates that a pseudo-marginal chain keeps have the mean +sd²/2.
    assert found["noise"]["mean"] == pytest.approx((1 + 1.5**2) / 4, abs=0.2)


@pytest.mark.parametrize("answer", [-2, np.float32(-2), np.array(-2), np.array([[-2.0]]), [-2.0]])
def test_an_array_of_one_value_is_a_number(answer):
    assert read_answer(answer, ["a"]) == (-2, {})
    assert read_answer((answer, {"b": 1.0}), ["a"]) == (-2, {"b": 1})


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.zeros(3), "not 3 values"),
        (None, "not a NoneType"),
        (np.complex128(1), "a complex one"),
        ((0.0, 1.0), r"must return log_likelihood, \{name: value\}"),
        ((0.0, {"a": 1.0}), "a parameter"),
        ((0.0, {"law": "glen"}), "only numbers"),
    ],
)
def test_answers_that_cannot_be_used(answer, message):
    with pytest.raises(BadAnswer, match=message):
        read_answer(answer, ["a"])


def test_derived_quantities_must_fit_together_only_where_a_chain_can_be():
    assert read_answer((-math.inf, {"b": object()}), ["a"]) == (-math.inf, {})
    assert "at some points only" in unlike({"b": 1.0}, {})
    assert "shapes that vary" in unlike({"b": np.zeros(2)}, {"b": np.zeros(3)})


def test_the_default_falls_back_on_noise_and_tells_of_a_chain_that_sticks(tmp_path):
    model = """
def f(a, sd, rng):
    return -0.5 * ((a - 0.5) / 0.1) ** 2 + rng.normal(-sd**2 / 2, sd)
"""
    job = write_job(tmp_path, JOB, model)
    calm, wild = (
        run(
            job,
            tmp_path / f"run{sd}",
            f"parameters.sd={sd}",
            "chains.draws=600",
            "chains.block=600",
        )
        for sd in (0.5, 5)
    )
    found = calm["quantities"]["a"]
    assert (found["mean"], found["sd"]) == pytest.approx((0.5, 0.1), abs=0.015)
    stuck = [any("stayed at one point" in text for text in s["warnings"]) for s in (calm, wild)]
    assert stuck == [False, True]
