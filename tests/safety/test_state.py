"""No call sees the state that another left, in memory, in a library or in a generator."""

import shutil
import subprocess

import pytest

import firnfleet
from tests.runner.helpers import run, write_job
from tests.safety.models import chains, stored, sweep

SUM = "total = [0]\ndef f(x):\n    total[0] += x\n    return {'y': total[0]}"
LEAKS = {
    "set by the first call": "kept = []\ndef f(x):\n    kept.append(x)\n    return {'y': kept[0]}",
    "in the environment": "def f(x):\n    return {'y': int(os.environ.setdefault('X', str(x)))}",
    "set by a late member": """
spoilt = []
def f(x):
    y = x + len(spoilt)
    spoilt.extend([1] * (x == 3))
    return {"y": y}
""",
    "refusing a second call": """
ready = []
def f(x):
    assert not ready, "allocated already"
    ready.append(1)
    return {"y": x}
""",
}


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_a_static_sum_in_a_library(tmp_path):
    code = b"int add(int x) { static int total; return total += x; }"
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", tmp_path / "add.so", "-"]
    subprocess.run(command, input=code, check=True)
    model = "import ctypes\ndef f(x, library):\n    return {'y': ctypes.CDLL(library).add(x)}"
    job = sweep(tmp_path, model, more='data.library.file = "add.so"')
    (warning,) = run(job, tmp_path / "run", backend="local", workers=2)["warnings"]
    assert "each member had a fresh process" in warning
    assert stored(tmp_path / "run") == [1, 2, 3, 4]


@pytest.mark.parametrize("leak", LEAKS)
def test_members_that_affect_each_other_get_fresh_processes(tmp_path, leak):
    run(sweep(tmp_path, LEAKS[leak]), tmp_path / "run")
    assert stored(tmp_path / "run") == [1, 2, 3, 4]


def test_a_crash_of_every_second_call_fails_no_member(tmp_path):
    model = (
        "ready = []\ndef f(x):\n    ready and os.abort()\n    ready.append(1)\n    return {'y': x}"
    )
    run(sweep(tmp_path, model, 6), tmp_path / "run")
    assert stored(tmp_path / "run") == [1, 2, 3, 4, 5, 6]


def test_state_that_only_the_slowest_parameter_of_a_grid_sets(tmp_path):
    model = "kept = []\ndef f(a, x):\n    kept.append(a)\n    return {'y': kept[0]}"
    run(sweep(tmp_path, model, 3, "parameters.a.choice = [10, 20]"), tmp_path / "run")
    assert stored(tmp_path / "run") == stored(tmp_path / "run", "a") == [10] * 3 + [20] * 3


def test_a_share_that_ended_before_the_finding_is_not_trusted(tmp_path):
    model = "total = [0]\ndef f(x):\n    total[0] += x * (x > 2)\n    return {'y': total[0]}"
    job, out = sweep(tmp_path, model), tmp_path / "run"
    run(job, out, part="1/2")
    assert run(job, out, part="2/2")["done"] == 2
    assert not firnfleet.merge(out, report=False)["complete"]
    run(job, out)
    assert stored(out) == [0, 0, 3, 4]


def test_a_mended_model_has_its_speed_back(tmp_path):
    job, out = sweep(tmp_path, SUM), tmp_path / "run"
    run(job, out, part="1/2")
    sweep(tmp_path, "def f(x):\n    return {'y': x, 'process': os.getpid()}")
    run(job, out, accept_edits=True)
    assert stored(out) == [1, 2, 3, 4]
    assert len(set(stored(out, "process")[2:])) == 1


def test_a_cache_is_filled_only_once_more(tmp_path):
    model = """
import functools
@functools.cache
def table():
    with Path(__file__).with_name("fills").open("a") as fills:
        fills.write("x")
    return np.random.default_rng(1).random()
def f(x):
    return {"y": x * table()}
"""
    assert not run(sweep(tmp_path, model, 40), tmp_path / "run")["warnings"]
    assert (tmp_path / "fills").read_text() == "xx"


def test_a_model_that_refuses_to_redo_a_call_keeps_its_answers(tmp_path):
    model = "def f(x):\n    Path(__file__).with_name(f'out-{x}').mkdir()\n    return {'y': x}"
    assert not run(sweep(tmp_path, model), tmp_path / "run")["warnings"]
    assert stored(tmp_path / "run") == [1, 2, 3, 4]


def test_a_check_that_a_stop_prevented_is_said(tmp_path):
    run(sweep(tmp_path, "def f(x):\n    return {'y': x}"), tmp_path / "run")
    shutil.rmtree(tmp_path / "run/findings")
    (warning,) = firnfleet.merge(tmp_path / "run", report=False)["warnings"]
    assert "before it could check" in warning


@pytest.mark.parametrize("sampler", ["fitted", "population"])
def test_a_likelihood_that_keeps_state_stops_the_run(tmp_path, sampler):
    model = "kept = []\ndef f(x):\n    kept.append(x)\n    return -50 * (x - kept[0]) ** 2"
    job, out = chains(tmp_path, model, f'chains.sampler = "{sampler}"'), tmp_path / "run"
    with pytest.raises(firnfleet.InputError, match="keeps state between calls"):
        run(job, out)
    chains(tmp_path, "def f(x):\n    return -50 * (x - 0.5) ** 2", f'chains.sampler = "{sampler}"')
    found = run(job, out, accept_edits=True)["quantities"]["x"]
    assert (found["mean"], found["sd"]) == pytest.approx((0.5, 0.1), abs=0.02)


def test_a_call_gets_its_own_lists_and_tables(tmp_path):
    model = """
def f(x, layers, core):
    layers[0].append(x)
    core["depth"] = core["depth"] + x
    return {"y": sum(layers[0]) + core["depth"][0]}
"""
    (tmp_path / "core.csv").write_text("depth\n10\n20\n")
    more = 'parameters.layers = [[100]]\ndata.core = { file = "core.csv", columns.depth = 1 }'
    assert not run(sweep(tmp_path, model, more=more), tmp_path / "run")["warnings"]
    assert stored(tmp_path / "run") == [112, 114, 116, 118]


def test_the_order_of_a_set_is_the_same_in_every_run(tmp_path, monkeypatch):
    model = "def f(x, rng):\n    return {site: rng.random() for site in set('abcdefgh')}"
    for seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        assert not run(sweep(tmp_path, model, 2), tmp_path / seed)["warnings"]
    assert all(stored(tmp_path / "1", name) == stored(tmp_path / "2", name) for name in "abcdefgh")


def test_an_unseeded_generator_is_said_not_to_repeat(tmp_path):
    model = "def f(x):\n    return {'y': x, 'noise': np.random.default_rng().random()}"
    (warning,) = run(sweep(tmp_path, model), tmp_path / "run")["warnings"]
    assert "values of noise in two fresh processes, so this run will not repeat" in warning


GENERATORS = {
    "weather.rng": "import weather\ndef f(x):\n    return {'y': weather.rng.random()}",
    "model.site": """
class Site:
    def __init__(self):
        self.sources = {"wind": np.random.RandomState(1)}
site = Site()
def f(x):
    return {"y": site.sources["wind"].rand() if x == 3 else 0}
""",
    "model.source": """
import functools, random
@functools.cache
def source():
    return random.Random(1)
def f(x):
    return {"y": source().random()}
""",
}


@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_that_outlives_the_calls_stops_the_run(tmp_path, name):
    (tmp_path / "weather.py").write_text("import numpy as np\nrng = np.random.default_rng(42)")
    with pytest.raises(firnfleet.InputError, match=f"generator of its own, in {name}.*`rng`"):
        run(sweep(tmp_path, GENERATORS[name]), tmp_path / "run")
    assert firnfleet.status(tmp_path / "run")["done"] == (2 if name == "model.site" else 0)


def test_generators_that_do_no_harm(tmp_path):
    model = """
import functools, tempfile
at_import, for_a_cache, reseeded = (np.random.RandomState(seed) for seed in range(3))
DATA = at_import.rand()
field = functools.cache(for_a_cache.rand)
def f(x):
    reseeded.seed(x)
    tempfile.NamedTemporaryFile().close()
    return {"y": DATA + field() + reseeded.rand()}
"""
    assert not run(sweep(tmp_path, model, 9), tmp_path / "run")["warnings"]


def test_what_a_step_derives_is_not_all_held(tmp_path):
    """The Laplace approximation of 30 parameters makes some 1,000 calls in one step."""
    model = """
import numpy as np
def f(v):
    return -50 * np.sum((v - 0.5) ** 2), {"field": np.full(50_000, v[0])}
"""
    text = """
study = "model.py:f"
parameters.v = { normal = [0, 1], size = 30 }
chains = { count = 1, warmup = 30, draws = 5 }
"""
    peaks = {}
    for sampler in ("metropolis", "fitted"):
        out = tmp_path / sampler
        summary = run(write_job(tmp_path, text, model), out, f"chains.sampler={sampler}")
        peaks[sampler] = summary["usage"]["peak_memory_bytes"]
    assert peaks["fitted"] < peaks["metropolis"] + 60e6
    for group in ("warmup_posterior", "posterior"):
        draws = firnfleet.open_result(out)[group]
        assert (draws["field"].values[..., -1] == draws["v"].values[..., 0]).all()
