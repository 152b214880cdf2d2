"""Small jobs of a function `f`, for the tests of isolation."""

import firnfleet
from tests.runner.helpers import write_job

PRELUDE = "import os, subprocess, time\nfrom pathlib import Path\nimport numpy as np\n"


def sweep(folder, model, members=4, more=""):
    """Write a sweep over x = 1, 2, ..."""
    values = f"parameters.x.choice = {list(range(1, members + 1))}"
    text = f'study = "model.py:f"\n{values}\nsweep.design = "grid"\n{more}'
    return write_job(folder, text, PRELUDE + model)


def chains(folder, model, more=""):
    """Write two short chains on x between 0 and 1."""
    text = (
        'study = "model.py:f"\nparameters.x.uniform = [0, 1]\n'
        f"chains.count = 2\nchains.draws = 300\n{more}"
    )
    return write_job(folder, text, PRELUDE + model)


def stored(run, name="y"):
    return firnfleet.open_result(run)[f"members/{name}"].values.tolist()


def write_program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
