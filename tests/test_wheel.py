"""The wheel holds all that the commands need, and every way in works from it.

`benchmarks/installation.py` goes the whole way, through pip.
"""

import os
import subprocess
import sys
import zipfile

import pytest

FOLDERS = ("physics", "ensemble", "jobs", "slurm")


def build(target, source, folder):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder]
    subprocess.run(command, cwd=source, check=True)


@pytest.fixture(scope="module", params=["checkout", "source archive"])
def installed(tmp_path_factory, request):
    folder, source = tmp_path_factory.mktemp("wheel"), request.config.rootpath
    if request.param == "source archive":
        build("sdist", source, folder)
        subprocess.run(["tar", "-xf", next(folder.glob("*.tar.gz")), "-C", folder], check=True)
        source = next(folder.glob("*/pyproject.toml")).parent
    build("wheel", source, folder)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def files_in(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {str(file.relative_to(folder)) for file in files if "__pycache__" not in file.parts}


def python(installed, *words, cwd=None):
    environment = {**os.environ, "PYTHONPATH": str(installed)}
    command = [sys.executable, *words]
    return subprocess.check_output(command, cwd=cwd or installed.parent, env=environment, text=True)


def test_wheel_holds_every_file_of_the_packages_and_the_slurm_scripts(installed, request):
    shipped = {name for name in files_in(installed) if ".dist-info/" not in name}
    entries = {"firnfleet/__init__.py", "firnfleet/__main__.py", "firnfleet/py.typed"}
    assert shipped == entries | {
        f"firnfleet/{folder}/{name}"
        for folder in FOLDERS
        for name in files_in(request.config.rootpath / folder)
    }


@pytest.mark.parametrize("module", ["firnfleet", "firnfleet.jobs.cluster"])
def test_each_module_runs(installed, module):
    assert "merge" in python(installed, "-P", "-m", module, "--help")


def test_a_script_works_beside_files_named_like_our_folders(installed, tmp_path):
    (tmp_path / "jobs").mkdir()
    for name in ("physics.py", "ensemble.py", "jobs/__init__.py"):
        (tmp_path / name).write_text("MINE = 2")
    (tmp_path / "model.py").write_text(
        "import physics, ensemble, jobs\n"
        "def f(): return {'y': physics.MINE * ensemble.MINE * jobs.MINE}"
    )
    (tmp_path / "job.toml").write_text('study = "model.py:f"')
    (tmp_path / "go.py").write_text(
        "import physics, firnfleet, ensemble, jobs\n"
        "found = firnfleet.run('job.toml', 'run', workers=1, report=False)\n"
        "print(found['quantities']['y']['mean'], physics.MINE, jobs.MINE, firnfleet.__file__)\n"
        "print(firnfleet.submit('job.toml', 'run', dry_run=True)['jobs'][0]['script'])"
    )
    assert python(installed, "go.py", cwd=tmp_path).split() == [
        *("8.0", "2", "2"),
        str(installed / "firnfleet/__init__.py"),
        str(installed / "firnfleet/slurm/array.sbatch"),
    ]
