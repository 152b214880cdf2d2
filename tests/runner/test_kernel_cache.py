"""The cache of compiled kernels: shared by processes, and never the cause of a wrong number."""

import json
import os
import shutil
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

from firnfleet.jobs.runs import kernel_cache
from firnfleet.jobs.runs.kernel_keys import kernel_key
from firnfleet.physics import compiled

MODEL = """
import numpy as np
from firnfleet.physics.compiled import compiled, vectorised

SCALE = 2.0

@compiled
def term(x):
    return SCALE * x + 1.0

@vectorised
def total(values):
    found = 0.0
    for value in values:
        found += term(value)
    return found
"""
VALUES = np.arange(4.0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(kernel_cache.VARIABLE, str(tmp_path / "cache"))
    return kernel_cache.cache_folder()


def define(source=MODEL):
    """Give the kernel as a process that has just imported it would have it."""
    scope = {"__name__": __name__}
    exec(source, scope)
    return scope["total"]


def call(source=MODEL):
    """Return the kernel's value, and whether it came from the cache."""
    kernel = define(source)
    return kernel(VALUES), bool(kernel.stats.cache_hits)


def entry(folder):
    (file,) = folder.glob("total-*")
    return file


def flip_a_bit(file):
    """Do it where nothing but the checksum would notice."""
    content = bytearray(file.read_bytes())
    content[content.rindex(b"found")] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.write_bytes(file.read_bytes()[:-100]),
        lambda file: file.write_bytes(b""),
        flip_a_bit,
        lambda file: file.chmod(0o666),
        lambda file: shutil.copy(next(file.parent.glob("term-*")), file),
    ],
    ids=["truncated", "empty", "flipped", "open to others", "another's content"],
)
def test_a_spoilt_entry_is_ignored_and_replaced(folder, spoil):
    assert call() == (16, False)
    spoil(entry(folder))
    assert [call(), call()] == [(16, False), (16, True)]


@pytest.mark.parametrize(("old", "new", "value"), [("+ 1.0", "- 1.0", 8), ("= 2.0", "= 3.0", 22)])
def test_an_edit_to_a_callee_or_its_constant_is_seen(folder, old, new, value):
    call()
    assert [call(MODEL.replace(old, new)), call()] == [(value, False), (16, True)]


def test_the_key_knows_types_fields_versions_settings_and_the_processor(monkeypatch):
    kernel = define()
    pairs = [namedtuple("Pair", fields)(1.0, 2.0) for fields in ("a b", "b a")]
    keys = [kernel_key(kernel, [numba.typeof(each)]) for each in (VALUES, VALUES[::2], *pairs)]
    for owner, name, value in [
        (numba, "__version__", "0"),
        (np, "__version__", "0"),
        (numba.config, "BOUNDSCHECK", 1),
        (type(kernel.targetctx.codegen()), "magic_tuple", lambda self: "another"),
    ]:
        monkeypatch.setattr(owner, name, value)
        keys.append(kernel_key(kernel, [numba.typeof(VALUES)]))
    assert len(set(keys)) == len(keys)


def test_every_kernel_of_the_package_can_be_cached():
    from firnfleet.jobs.studies.catalogue import study_class

    for name in ("isotopes", "layers", "flowline", "firn"):
        study_class(name)
    ours = [each for each in compiled._kernels if each.__module__.startswith("firnfleet.")]
    assert len({kernel_key(each, ()) for each in ours}) == len(ours) > 20


def test_only_the_user_can_reach_the_entries(folder):
    call()
    assert not (folder.stat().st_mode | entry(folder).stat().st_mode) & 0o077


def test_a_read_only_cache_is_read_and_left_alone(folder):
    call()
    folder.chmod(0o500)
    assert [call(), call(MODEL.replace("2.0", "3.0"))] == [(16, True), (22, False)]
    assert os.access(folder, os.W_OK) or entry(folder)  # root writes regardless


@pytest.mark.parametrize("place", ["off", f"{os.devnull}/cache"])
def test_kernels_work_where_nothing_is_stored(tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(kernel_cache.VARIABLE, place)
    assert [call(), call()] == [(16, False)] * 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("private", ["_reduce", "_rebuild"])
def test_a_change_in_numba_ends_in_plain_compiling(folder, monkeypatch, private):
    monkeypatch.delattr(numba.core.compiler.CompileResult, private)
    assert [call(), call()] == [(16, False)] * 2


def test_processes_that_fill_one_cache_at_once_get_the_bits_of_those_without(folder, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    script = (
        "import json, model, numpy; from firnfleet.jobs.runs import kernel_cache;"
        "kernel_cache.use_kernel_cache(); value = model.total(numpy.sin(numpy.arange(999.0)));"
        "print(json.dumps([value, bool(model.total.stats.cache_hits)]))"
    )

    def together(*places):
        processes = [
            subprocess.Popen(
                [sys.executable, "-c", script],
                cwd=tmp_path,
                env={**os.environ, kernel_cache.VARIABLE: str(place)},
                stdout=subprocess.PIPE,
            )
            for place in places
        ]
        return [json.loads(process.communicate()[0]) for process in processes]

    (plain, _), *writers = together("off", *[folder.parent] * 3)
    assert [value for value, _ in writers] == [plain] * 3
    assert together(folder.parent) == [[plain, True]]
    assert len(list(folder.iterdir())) == 2


# Why the cache is not Numba's. If the cases of "numba" fail, Numba may have been mended.

CALLER = """
import os, sys
import numba, numpy
from firnfleet.jobs.runs.kernel_cache import use_kernel_cache
from firnfleet.physics.compiled import compiled
from constants import SCALE

def kernel(values):
    return SCALE * (values[0] + values[1])

def pause_before_renaming(event, arguments):
    if event == "os.rename" and "kernel" in os.path.basename(arguments[1]):
        print("paused", file=sys.stderr, flush=True)
        sys.stdin.readline()

cache, dtype = sys.argv[1:]
use_kernel_cache()
kernel = numba.njit(kernel, cache=True) if cache == "numba" else compiled(kernel)
sys.addaudithook(pause_before_renaming)
print(kernel(numpy.array([1, 2], dtype)))
"""


@pytest.fixture
def start_caller(folder, tmp_path):
    """Give a function that starts CALLER. It waits for a line before it puts each file in place."""
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "constants.py").write_text("SCALE = 1")

    def start(cache, dtype):
        return subprocess.Popen(
            [sys.executable, "-B", tmp_path / "caller.py", cache, dtype],
            env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "numba")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


def finish(process):
    return float(process.communicate()[0])


@pytest.mark.parametrize(("cache", "value"), [("ours", 30), ("numba", 3)])
def test_only_our_cache_sees_an_edit_to_another_file(start_caller, tmp_path, cache, value):
    assert finish(start_caller(cache, "float64")) == 3
    (tmp_path / "constants.py").write_text("SCALE = 10")
    assert finish(start_caller(cache, "float64")) == value


@pytest.mark.parametrize(("cache", "is_right"), [("ours", True), ("numba", False)])
def test_only_our_cache_survives_two_signatures_saved_at_once(start_caller, cache, is_right):
    """Both writers find Numba's index empty, and so give their data files the same name."""
    floats, integers = start_caller(cache, "float64"), start_caller(cache, "int64")
    assert floats.stderr.readline() == integers.stderr.readline() == "paused\n"
    print(file=floats.stdin, flush=True)
    floats.stderr.readline()  # it has written the index, and has yet to write its data
    assert finish(integers) == finish(floats) == 3
    # Numba's index is now that of the integers, and its machine code that of the floats.
    sums = [finish(start_caller(cache, dtype)) for dtype in ("int64", "float64")]
    assert (sums == [3, 3]) == is_right
