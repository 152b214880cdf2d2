"""Chains on a likelihood that comes with its gradient."""

import numpy as np
import pytest

import firnfleet
from firnfleet.ensemble.design.joint import JointPrior
from firnfleet.jobs.studies.catalogue import load_study
from tests.runner.helpers import assert_same_results, run, write_job

JOB = """
study = "model.py:f"
[parameters]
b = { normal = [0, 2], size = 2 }
a = { uniform = [0, 1] }
[chains]
gradient = "model.py:g"
count = 2
warmup = 100
draws = 300
"""

MODEL = """
import numpy as np

def f(b, a):
    return -0.5 * ((a - 0.4) / 0.05) ** 2 - 0.5 * np.sum((b - [1, 2]) ** 2), {"twice": 2 * a}

def g(b, a):
    return f(b, a)[0], {"a": (0.4 - a) / 0.05**2, "b": [1, 2] - b}

def flat(b, a):
    return f(b, a)[0], np.r_[[1, 2] - b, (0.4 - a) / 0.05**2]

def wrong(b, a):
    return f(b, a)[0], {"a": (0.4 - a) / 0.05**2, "b": ([1, 2] - b) * [1, 1.05]}

def shifted(b, a):
    return f(b, a)[0] + 1, g(b, a)[1]

def lacking(b, a):
    return f(b, a)[0], {"a": 0.0}
"""


def test_a_gradient_gives_the_exact_posterior_and_resumes(tmp_path):
    job = write_job(tmp_path, JOB, MODEL)
    summary = run(job, tmp_path / "whole")
    result = firnfleet.open_result(tmp_path / "whole")
    a, b = (result[f"posterior/{name}"].values for name in "ab")
    assert (a.mean(), a.std()) == pytest.approx((0.4, 0.05), abs=0.008)
    assert b.mean(axis=(0, 1)) == pytest.approx([0.8, 1.6], abs=0.15)
    assert (result["posterior/twice"].values == 2 * a).all()
    steps = sum(int(result[f"{k}sample_stats/n_steps"].sum()) for k in ("", "warmup_"))
    others = summary["evaluations"] - summary["search"]["calls"] - steps
    assert 800 < others < 4 * 800 + 200  # for each draw's derived value, and up to three jumps
    assert steps < 7000
    for draws in (130, 300):
        run(job, tmp_path / "cut", "chains.gradient=flat", f"chains.draws={draws}")
    assert_same_results(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("chains.gradient=wrong", r"by b\[1\], wrong gives .* but differences"),
        ("chains.gradient=shifted", "must agree, constants included"),
        ("chains.gradient=lacking", "must give a dict of derivatives"),
        ("chains.gradient=model.py:h", "chains.gradient: model.py has no function 'h'"),
        ("chains.gradient=other.py:g", "must be in model.py"),
        ("chains.sampler=fitted", "the sampler fitted uses none"),
        ("parameters.a={integers=[0,3]}", "a is discrete"),
        ("chains={draws=5,sampler='nuts'}", "nuts needs chains.gradient"),
    ],
)
def test_what_cannot_be_used(tmp_path, override, message):
    with pytest.raises(firnfleet.InputError, match=message):
        run(write_job(tmp_path, JOB, MODEL), tmp_path / "run", override)


def test_gradients_pass_through_every_continuous_prior(tmp_path):
    priors = [
        "parameters.a={loguniform=[1,50]}",
        "parameters.b={normal=[[0,1],[[1,0.6],[0.6,2]]]}",
        "parameters.c={gamma=[3]}",
        "parameters.d={normal=[0,1],bounds=[1,2],size=2}",
    ]
    job = write_job(tmp_path, JOB, "def f(**values): pass\ng = f")
    joint, rng = JointPrior(load_study(job, priors).priors), np.random.default_rng(0)
    position, slopes = rng.standard_normal((2, joint.size))

    def linear(x):
        return slopes @ np.hstack(list(joint.values_at(x).values()))

    expected = [(linear(position + h) - linear(position - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    assert joint.by_scores(position, slopes) == pytest.approx(expected, rel=1e-4)
