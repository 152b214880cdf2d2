"""The wheel holds all that the commands need. `benchmarks/installation.py` goes the whole way."""

import subprocess
import sys
import zipfile


def test_wheel_holds_every_file_of_the_packages_and_the_slurm_scripts(tmp_path, request):
    root = request.config.rootpath
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=root, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    places = {
        "physics": "physics",
        "ensemble": "ensemble",
        "jobs": "jobs",
        "slurm": "jobs/slurm_scripts",
    }
    assert shipped == {
        f"{place}/{file.relative_to(root / folder)}"
        for folder, place in places.items()
        for file in (root / folder).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }
