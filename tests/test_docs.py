"""The manual's commands run, its links lead somewhere, and its references leave nothing out."""

import inspect
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import firnfleet
from firnfleet.jobs.cluster.site import Site
from firnfleet.jobs.config import jobfile
from firnfleet.jobs.studies.catalogue import study_class, study_names
from tests.runner.helpers import BIN

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page.read_text()
    for page in [
        ROOT / "README.md",
        ROOT / "examples/README.md",
        *sorted((ROOT / "docs").rglob("*.md")),
    ]
}
BLOCK = re.compile(r"^```(\w+)\n(?:(?:#|//) ([\w-]+\.\w+)\n)?(.*?)^```$", re.M | re.S)
INTERPRETERS = {"sh": ["bash", "-euc"], "python": [sys.executable, "-c"]}
DOWNLOADS = {"docs/tutorial.md": "isotopes/data/DomeC.Stenni.2001.lpd"}
HOW_TO = "docs/own-model.md"
RUNNABLE = [page for page in PAGES if re.search("```(sh|python)\n", PAGES[page]) and page != HOW_TO]


@pytest.mark.parametrize("page", RUNNABLE)
def test_commands_run(page, tmp_path, request):
    if page in DOWNLOADS:
        shutil.copy(request.getfixturevalue("shared") / DOWNLOADS[page], tmp_path)
    run_blocks(PAGES[page], tmp_path)


def test_a_wrapped_program_is_swept_calibrated_and_submitted(tmp_path):
    if not shutil.which("gcc"):
        pytest.skip("there is no gcc")
    page, has_cluster = PAGES[HOW_TO], os.environ.get("FIRNFLEET_TEST_SLURM") == "1"
    (script,) = (text for _, _, text in BLOCK.findall(page) if "subprocess" in text)
    assert len([line for line in script.splitlines() if line]) < 20
    run_blocks(page if has_cluster else page.replace("wait=True", "dry_run=True"), tmp_path)

    for name, size in [("sweep-nye", 32), *[("queued", 128)] * has_cluster]:
        members = firnfleet.open_result(tmp_path / name)["members"]
        product = members["age"].values[:, 2] * members["accumulation"].values
        assert product == pytest.approx([3000 * math.log(2)] * size)  # half way down
    fitted = firnfleet.open_result(tmp_path / "fit").attrs["summary"]["quantities"]["accumulation"]
    assert fitted["mean"] == pytest.approx(0.1, rel=0.003)
    assert fitted["sd"] == pytest.approx(0.1 * 0.01 / math.sqrt(4), rel=0.2)


def run_blocks(page, tmp_path):
    """Write a page's files and run its commands, in their order."""
    environment = {**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "MPLBACKEND": "agg"}
    for language, file, text in BLOCK.findall(page):
        if file:
            (tmp_path / file).write_text(text)
        elif language in INTERPRETERS:
            command = [*INTERPRETERS[language], text]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{text}\n{done.stderr}"
            assert "could not" not in done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", PAGES[page])
    ):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_key_of_the_job_and_site_files_is_documented():
    assert Site in jobfile.Section.__subclasses__()
    for section in (*jobfile.Section.__subclasses__(), *jobfile.Reading.__subclasses__()):
        page = "docs/cluster.md" if section is Site else "docs/job-file.md"
        for key in (field.alias or name for name, field in section.model_fields.items()):
            assert re.search(rf"(`\[?|, |\{{ ){key}\b", PAGES[page]), key


@pytest.mark.parametrize("study", study_names())
def test_every_parameter_of_a_study_is_documented(study):
    text = "".join(PAGES[page] for page in PAGES if page.startswith("docs/studies/"))
    assert f"`{study}`" in PAGES["README.md"]
    for name in study_class(study).parameters.model_fields:
        assert f"`{name}`" in text


@pytest.mark.parametrize("name", firnfleet.__all__)
def test_public_interface_is_listed_with_its_arguments(name):
    member = getattr(firnfleet, name)
    if inspect.isfunction(member):
        listed = re.search(rf"`{name}\((.*?)\)`", PAGES["docs/python-api.md"])[1]
        assert re.findall(r"(?:^|, )(\w+)", listed) == list(inspect.signature(member).parameters)
    else:
        assert f"`{name}`" in PAGES["docs/python-api.md"]
