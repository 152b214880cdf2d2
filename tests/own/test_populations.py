"""Tempered populations in a run: the same bits however they are shared, stopped or damaged."""

import math
import shutil

import pytest

import firnfleet
from firnfleet.ensemble.execution.plans import Share
from firnfleet.ensemble.execution.populations import plan as planning
from firnfleet.ensemble.execution.tasks import WorkerSpec
from firnfleet.ensemble.execution.worker import Worker
from firnfleet.jobs.runs.directory import RunDirectory
from tests.runner.helpers import assert_same_results, run, write_job

JOB = """
study = "model.py:f"
[parameters]
a = { uniform = [0, 1] }
law = { choice = ["glen", "goldsby"] }
v = { normal = [[0, 0], [[1, 0], [0, 1]]], bounds = [0, 9] }
[chains]
sampler = "population"
particles = 96
count = 2
on_error = "reject"
until = { r_hat = 1.05, ess = 200 }
"""

MODEL = """
import numpy as np
def f(a, law, v, rng):
    if a > 0.9:
        raise ValueError("too large")
    noise = rng.normal(-0.3**2 / 2, 0.3)
    return np.log(3 if law == "glen" else 1) - 50 * (a - 0.5) ** 2 + noise, {"twice": 2 * a}
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("populations")
    return folder / "run", run(write_job(folder, JOB, MODEL), folder / "run")


def test_a_noisy_guarded_model_gives_its_posterior_and_evidence(whole):
    out, summary = whole
    found = summary["quantities"]
    assert summary["converged"]
    assert (found["a"]["mean"], found["a"]["sd"]) == pytest.approx((0.5, 0.1), abs=0.02)
    assert found["twice"]["mean"] == pytest.approx(2 * found["a"]["mean"])
    assert found["law"]["probabilities"]["glen"] == pytest.approx(0.75, abs=0.09)
    exact = math.log(2 * 0.1 * math.sqrt(2 * math.pi))
    assert found["log_evidence"]["mean"] == pytest.approx(exact, abs=0.25)
    assert 0 < found["log_evidence"]["sd"] < 0.2
    assert f"of {summary['evaluations']} calls of the model failed" in summary["warnings"][0]
    assert summary["calls_in_a_row"] < summary["evaluations"] / 100
    assert firnfleet.status(out)["beta_by_chain"] == [1, 1]


def test_lost_and_damaged_parts_are_made_again_on_other_workers(whole, tmp_path):
    out = shutil.copytree(whole[0], tmp_path / "run")
    for pattern in ("chain0-0000000-*", "stage1-000000[2-9]-*", "chain1-*", "particles1-0000096-*"):
        for part in (out / "parts").glob(pattern):
            part.unlink()
    for part in (out / "parts").glob("stage1-000001*"):
        part.write_bytes(b"damaged")
    summary = run(out / "job.toml", out, backend="dask", workers=3)
    assert_same_results(out, whole[0])
    assert summary | {"usage": None} == whole[1] | {"usage": None}


def test_a_team_of_shares_needs_none_of_its_members(whole, tmp_path, monkeypatch):
    """Of the three shares of each population, two take turns and the third never starts."""
    monkeypatch.setattr(planning, "_LEAST_WAIT", 0)
    out = shutil.copytree(
        whole[0], tmp_path / "run", ignore=shutil.ignore_patterns("*[a-z]1-*.zip")
    )
    directory = RunDirectory.open(out)
    worker = Worker(WorkerSpec("firnfleet.jobs.runs.work:open_work", str(out), "session"))
    store, lengths = directory.store, directory.lengths
    plans = [
        planning.PopulationPlan(lengths, store, store.parts(), Share(index, 6), directory.monitor())
        for index in (3, 5)
    ]
    lengths_by_plan = [set(), set()]
    while not all(plan.finished for plan in plans):
        for plan, seen in zip(plans, lengths_by_plan, strict=True):
            for task in plan.next_tasks(1):
                seen.add(task.part.length)
                result = worker.perform(task)
                assert not result.error
                plan.accept(result)
    worker.close()
    assert all(32 in seen and max(seen) == 32 for seen in lengths_by_plan)
    firnfleet.merge(out, report=False)
    assert_same_results(out, whole[0])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("chains.start.a=0.5", "chains.start: a population starts from the prior"),
        ("chains.warmup=100", "chains.warmup: a population"),
        ("chains.sampler=fitted", "chains.particles: this goes with"),
        ("chains.particles=33", "multiple of 2"),
        ("chains.on_error=stop", r"f failed at \{'a': 0\.9"),
    ],
)
def test_what_cannot_be_used(tmp_path, override, message):
    with pytest.raises((firnfleet.InputError, firnfleet.RunError), match=message):
        run(write_job(tmp_path, JOB, MODEL), tmp_path / "run", override)
