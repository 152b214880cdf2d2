"""Merging with a colleague: runs and results of one posterior, however they were made."""

import json
import shutil
import zipfile
from pathlib import Path

import arviz
import numpy as np
import pytest
import xarray as xr

import firnfleet
from firnfleet.ensemble.inference.diagnostics import diagnose, diagnose_pieces
from firnfleet.ensemble.merging.pieces import plan_pieces
from firnfleet.jobs.user_code.syntax import syntax_digests
from tests.runner.helpers import assert_same_results, parts, run, write_job

MODEL = """
import numpy as np
from constants import SD

def log_likelihood(a, centre=0.5):
    depth = np.arange(3.0)
    return -0.5 * ((a - centre) / SD) ** 2, {"depth": depth, "profile": a * depth}

def outputs(a):
    return {"year": np.arange(3.0), "height": a * np.arange(3.0), "mass": np.full(3, a)}
"""
COMMENTED = MODEL.replace("    depth =", '    """A bell."""\n\n    # in metres\n    depth  =')
JOB = """
study = "model.py:log_likelihood"
parameters.a.normal = [0, 1]
variables = { depth.dims = ["depth"], profile.dims = ["depth"] }
chains = { sampler = "metropolis", count = 2, warmup = 100, thin = 2, draws = 200 }
"""
OBSERVED = """
study = "model.py:outputs"
parameters.a.normal = [0, 1]
variables = { year.dims = ["year"], height.dims = ["year"] }
chains = { sampler = "metropolis", count = 2, warmup = 50, thin = 1, draws = 60 }
observations.mass = { file = "seen.csv", columns = { values = "mass" }, sd = 0.5 }
[observations.height]
file = "seen.csv"
columns = { year = "year", values = "height", sd = "error" }
correlation_length = 1
"""
SEEN = "year,height,error,mass\n0.5,9,0.2,1\n1,-9,0.3,\n1.5,9,0.2,2\n"
POPULATION = ("chains.sampler=population", "chains.warmup=0", "chains.particles=32")


def make(folder, *overrides, job=JOB, model=MODEL, constants="SD = 0.5"):
    file = write_job(folder.with_name(f"{folder.name}-job"), job, model)
    file.with_name("constants.py").write_text(constants)
    file.with_name("seen.csv").write_text(SEEN)
    run(file, folder, *overrides)
    return folder


def sent(folder, to):
    """Copy a run's result away from the run."""
    return shutil.copytree(folder / "result.zarr", to)


def draws(path, name="posterior/a"):
    return firnfleet.open_result(path)[name].values


def said(summary, kind, text):
    return [each for each in summary[kind] if text in each]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pooling")


@pytest.fixture(scope="module")
def mine(folder):
    return make(folder / "mine")


@pytest.fixture(scope="module")
def theirs(folder):
    """The same posterior, written otherwise, and sampled otherwise."""
    changes = ("seed=1", "chains.start.a=0.4", "chains.warmup=120", "chains.thin=3")
    same = ("parameters.a.normal=[0.0, 1.0]", "parameters.centre=0.5", "chains.block=300")
    return make(folder / "theirs", *changes, *same, model=COMMENTED, constants="SD = .5  # m")


@pytest.fixture(scope="module")
def long(folder):
    return make(folder / "long", "seed=2", "chains.draws=2000")


@pytest.fixture(scope="module")
def population(folder):
    return make(folder / "population", "seed=3", "chains.draws=400", *POPULATION)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def test_each_harmless_difference_has_a_note(mine, theirs, out):
    summary = firnfleet.merge([theirs, mine], out)
    np.testing.assert_equal(draws(out), np.vstack([draws(theirs), draws(mine)]))
    for key in ("warmup", "thin", "block", "start"):
        assert len(said(summary, "notes", f"chains.{key} differs")) == 1
    assert said(summary, "notes", "120 in theirs, 100 in mine")
    assert len(said(summary, "notes", "only in comments")) == 2
    assert not said(summary, "notes", "All chains began near")
    assert said(summary, "notes", "warm-up is not in the result")
    assert "warmup_posterior" not in firnfleet.open_result(out).children
    counts = [
        firnfleet.open_result(each).attrs["summary"]["evaluations"] for each in (mine, theirs)
    ]
    assert summary["evaluations"] == sum(counts)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("results", [(0,), (1,), (0, 1)])
def test_a_result_stands_for_its_run(mine, theirs, tmp_path, out, order, results):
    runs = [(mine, theirs)[at] for at in order]
    whole = firnfleet.merge(runs, tmp_path / "runs.zarr", burn=10, thin=2)
    sources = [sent(r, tmp_path / r.name) if at in results else r for at, r in enumerate(runs)]
    if len(results) == 2:  # only the code tells the default of `centre`
        with pytest.raises(firnfleet.InputError, match=r"parameters\.centre"):
            firnfleet.merge(sources, out)
        sources.append(runs[0])
    summary = firnfleet.merge(sources, out, burn=10, thin=2)
    assert_same_results(out, tmp_path / "runs.zarr")
    assert summary["evaluations"] == whole["evaluations"]
    assert summary["usage"]["cpu_hours"] == pytest.approx(whole["usage"]["cpu_hours"])
    assert said(summary, "notes", "by its provenance")


def test_a_result_without_digests_is_compared_by_its_bytes(mine, theirs, tmp_path, out):
    old = sent(theirs, tmp_path / "old.zarr")
    about = json.loads((old / "zarr.json").read_text())
    for entry in about["attributes"]["provenance"]["inputs"].values():
        del entry["digest"]
    (old / "zarr.json").write_text(json.dumps(about))
    assert firnfleet.merge([old, mine, theirs], out)["chains"] == 4
    with pytest.raises(firnfleet.InputError, match="different code"):
        firnfleet.merge([old, mine], out)


@pytest.mark.parametrize(("archive", "name"), [(1, "chains"), (2, "chains"), ("2_studies", "firn")])
def test_a_result_of_an_earlier_release_merges_again(archive, name, tmp_path, out):
    with zipfile.ZipFile(Path(__file__).with_name(f"format_{archive}.zip")) as opened:
        opened.extractall(tmp_path)
    old = sent(tmp_path / name, tmp_path / "old.zarr")
    before = firnfleet.open_result(old)
    for sources in ([old], [old, tmp_path / name]):
        shutil.rmtree(out, ignore_errors=True)
        summary = firnfleet.merge(sources, out)
        for group in ("posterior", "warmup_posterior", "sample_stats", "observed_data"):
            xr.testing.assert_equal(firnfleet.open_result(out)[group].ds, before[group].ds)
        if name == "firn" and len(sources) == 1:
            assert said(summary, "warnings", "lacks: calibration, calibration_parts, fit")


def test_long_chains_are_split_and_no_draw_counts_twice(mine, long, tmp_path, out):
    summary = firnfleet.merge([mine, long], out)
    assert (summary["chains"], summary["draws"]) == (22, 200)
    np.testing.assert_equal(draws(out).ravel(), np.append(draws(mine), draws(long)))
    result = xr.open_datatree(out, engine="zarr")
    assert result["posterior"]["source_chain"].values.tolist() == [0, 1] + [2] * 10 + [3] * 10
    data = arviz.from_datatree(result) if hasattr(arviz, "from_datatree") else result
    assert result["diagnostics/a"][1] == pytest.approx(float(arviz.ess(data, var_names="a")["a"]))
    assert summary["quantities"]["a"]["mean"] == pytest.approx(0.4, abs=0.04)
    assert summary["quantities"]["a"]["sd"] == pytest.approx(0.2**0.5, rel=0.06)
    assert "<figure" in firnfleet.report(out).read_text()
    assert firnfleet.export(out, tmp_path / "all.xlsx").exists()

    for again in ([out], [out, long], [out, mine, sent(long, tmp_path / "long.zarr")]):
        firnfleet.merge(again, tmp_path / "again.zarr")
        assert_same_results(tmp_path / "again.zarr", out)
    firnfleet.merge([long, out], tmp_path / "again.zarr")
    np.testing.assert_equal(draws(tmp_path / "again.zarr").ravel()[4000:], draws(mine).ravel())


def test_chains_are_trimmed_before_they_are_split(mine, long, out):
    firnfleet.merge([mine, long], out, burn=100, drop_chains=[2])
    np.testing.assert_equal(
        draws(out).ravel(), np.append(draws(mine)[:, 100:], draws(long)[1, 100:])
    )
    summary = firnfleet.merge([mine, long], out, burn=20, thin=2)
    assert said(summary, "warnings", "too few draws to cut the others to: chain 0, 1.")
    np.testing.assert_equal(draws(out), draws(long)[:, 20::2])


def test_a_split_result_is_kept_if_parts_are_lost(mine, long, tmp_path, out):
    copy = shutil.copytree(long, tmp_path / "long")
    for _ in range(2):
        firnfleet.merge([mine, copy], out)
    parts(copy)[-1].unlink()
    with pytest.raises(firnfleet.RunError, match="is whole"):
        firnfleet.merge([mine, copy], out)


@pytest.mark.parametrize(
    ("lengths", "plan"),
    [
        ([200, 200, 2000, 2000], (200, 10)),
        ([200, 390], (195, 2)),
        ([1000, 1050], (1000, 1)),
        ([100, 199], (100, 1)),
        ([50, 2000], (2000, 1)),
        ([90, 90, 110], (90, 1)),
        ([0, 5, 60, 70], (60, 1)),
    ],
)
def test_the_length_of_a_piece(lengths, plan):
    assert plan_pieces(lengths) == plan


def test_many_pieces_do_not_outvote_a_chain_that_disagrees():
    values = np.random.default_rng(1).normal(size=(102, 200))
    chains = [range(200)] * 2 + [range(10_000)] * 2
    assert diagnose_pieces(values, chains)[0] < 1.01
    values[:2] += 0.6
    assert diagnose(values)[0] < 1.01 < diagnose_pieces(values, chains)[0]


def test_chains_in_other_modes_are_named_as_they_were_before_splitting(tmp_path, out):
    model = "def log_likelihood(a): return max(-200 * (a - 2) ** 2, -40 - 200 * (a + 2) ** 2)"
    high = make(tmp_path / "high", "chains.start.a=2", "chains.draws=600", model=model)
    low = make(tmp_path / "low", "chains.start.a=-2", "seed=1", model=model)
    summary = firnfleet.merge([high, low], out)
    assert (summary["chains"], summary["converged"]) == (8, False)
    assert said(summary, "warnings", "with --drop-chain 2 --drop-chain 3.")


def test_pieces_of_a_population_count_each_particle_once():
    rng = np.random.default_rng(2)
    values = np.tile(rng.normal(size=(2, 1, 200)), (1, 10, 1)).reshape(20, 200)
    assert diagnose(values)[1] > 2000
    assert diagnose_pieces(values, [np.arange(2000) % 200] * 2)[1] < 500


def test_other_samplers_join_with_what_they_share(mine, population, tmp_path, out):
    summary = firnfleet.merge([mine, sent(population, tmp_path / "sent.zarr")], out)
    result, alone = firnfleet.open_result(out), firnfleet.open_result(population)
    assert summary["chains"] == 6
    assert said(summary, "notes", "chains.sampler differs")
    assert set(result["sample_stats"]) == set(alone["sample_stats"]) & {"lp", "acceptance_rate"}
    assert "calls_in_a_row" not in summary
    np.testing.assert_equal(result["evidence/by_half"].values, alone["evidence/by_half"].values)
    firnfleet.merge([mine, population], tmp_path / "runs.zarr")
    firnfleet.merge(out, tmp_path / "again.zarr")
    for other in ("runs.zarr", "again.zarr"):
        assert_same_results(out, tmp_path / other)
    firnfleet.merge(tmp_path / "sent.zarr", tmp_path / "again.zarr")
    assert_same_results(tmp_path / "again.zarr", population)


def test_chains_of_one_seed_count_once_at_their_longest(mine, tmp_path, out):
    longer = make(tmp_path / "longer", "chains.draws=400", "chains.count=1", "chains.warmup=90")
    summary = firnfleet.merge([mine, longer], out)
    np.testing.assert_equal(draws(out).ravel(), np.append(draws(longer), draws(mine)[1]))
    assert said(summary, "notes", "another seed")
    assert said(summary, "warnings", "200 draws of chain 0 are left out")


@pytest.mark.parametrize("design", ["random", "latin"])
def test_members_of_one_seed_count_once(references, tmp_path, out, design):
    job = references / "sweep/job.toml"
    for members in (5, 12):
        run(job, tmp_path / str(members), f"sweep.members={members}", f"sweep.design={design}")
    summary = firnfleet.merge([tmp_path / "5", tmp_path / "12"], out)
    assert_same_results(out, tmp_path / "12")
    assert said(summary, "warnings" if design == "latin" else "notes", "another seed")


def test_other_code_needs_leave_and_other_priors_never_get_it(mine, tmp_path, out):
    model = MODEL.replace('"profile"', '"twice": 2 * a, "profile"')
    edited = make(tmp_path / "edited", "seed=1", model=model, constants="SD = 1 / 2")
    with pytest.raises(firnfleet.InputError, match=r"model\.py of edited.*--accept-edits"):
        firnfleet.merge([mine, edited], out)
    summary = firnfleet.merge([edited, mine], out, accept_edits=True)
    assert summary["chains"] == 4
    assert said(summary, "warnings", "not all runs have it in one shape: twice")
    assert said(summary, "warnings", "constants.py of edited")
    assert said(summary, "warnings", "different code")
    assert said(firnfleet.merge(out, tmp_path / "again.zarr"), "warnings", "different code")

    other = make(tmp_path / "other", "parameters.a.normal=[0, 2]", "parameters.centre=0.6")
    with pytest.raises(firnfleet.InputError, match=r"(?s)parameters\.a.*parameters\.centre"):
        firnfleet.merge([mine, other / "result.zarr"], out, accept_edits=True)


def test_results_alone_give_the_conclusions_of_observations(tmp_path, out):
    runs = [make(tmp_path / str(seed), f"seed={seed}", job=OBSERVED) for seed in (1, 2)]
    whole = firnfleet.merge(runs, tmp_path / "runs.zarr")
    summary = firnfleet.merge([sent(each, each.with_suffix(".zarr")) for each in runs], out)
    assert_same_results(out, tmp_path / "runs.zarr")
    assert draws(out, "log_likelihood/height").shape == (4, 60, 3)
    assert summary["misfits"] == whole["misfits"] != []


def test_results_that_cannot_be_merged_are_refused(mine, references, tmp_path, out):
    result = sent(mine, tmp_path / "sent.zarr")
    for sources, target, reason in [
        ([mine, result], result, "one of the results"),
        ([result], None, "--out"),
        ([references / "sweep/run/result.zarr"], out, "without chains"),
    ]:
        with pytest.raises(firnfleet.InputError, match=reason):
            firnfleet.merge(sources, target)
    chunk = result / "posterior/a/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(firnfleet.InputError, match="is damaged"):
        firnfleet.merge(result, out)
    chunk.unlink()
    with pytest.raises(firnfleet.InputError, match="lost some"):
        firnfleet.merge(result, out)
    assert not out.exists()


def digest(code, *others):
    return syntax_digests({str(at): each.encode() for at, each in enumerate([code, *others])})["0"]


def test_a_digest_sees_code_and_nothing_else():
    plain = digest("def f(a):\n    return (a + 1, 'x')")
    assert plain == digest('"""Top."""\ndef f( a ):\n  "Doc."\n  return a+1, u"x"  # so')
    others = ["a + 1.0, 'x'", "a + True, 'x'", "a + 1, 'y'", "a + 1, b'x'", "1 + a, 'x'"]
    assert len({plain, *(digest(f"def f(a): return {each}") for each in others)}) == 6
    assert digest("'1'") == digest("'2'")
    assert digest("'1'", "x = one.__doc__") != digest("'2'", "x = one.__doc__")


def test_a_digest_is_the_same_in_every_python():
    """The value is what Python 3.11, 3.12 and 3.13 all gave."""
    code = "class A:\n def f(s, *, k=None): return f'a{s!r:>{k}}' 'b' f'{k=}{s:.2f}', {**k}, 'é'"
    assert digest(code)[:16] == "ff70bf8c6c8afbed"
