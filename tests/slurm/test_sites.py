"""Jobs with `[each]` on the cluster."""

import json

import pytest

import firnfleet
from tests.runner.helpers import assert_same_results, run
from tests.slurm.helpers import MODEL, wait_until

TABLE = "site,study\nnorth,\nlost,model.py:stuck\nsouth,\n"


def with_sites(case):
    case.job.write_text('each.table = "sites.csv"\n' + case.job.read_text())
    (case.folder / "sites.csv").write_text(TABLE)
    (case.folder / "model.py").write_text(f"{MODEL}\ndef stuck(a):\n    raise KeyError('drill')\n")
    return case


@pytest.mark.parametrize("mode", ["array", "mpi", "dask"])
def test_sites_end_in_one_round_although_one_fails(case, mode):
    serial, queued = with_sites(case("until")), with_sites(case("until"))
    queued.submit(mode=mode, workers=8 if mode == "array" else 2)
    run(serial.job, serial.run)
    queued.finish()
    assert queued.submitted() == [mode, "merge"]
    assert mode != "array" or (queued.run / "shares").read_text() == "3\n"
    for folder in ("", "sites/north", "sites/south"):
        assert_same_results(queued.run / folder, serial.run / folder)
    sites = json.loads((queued.run / "summary.json").read_text())["sites"]
    assert "drill" in sites["lost"]["error"] and sites["south"]["converged"]


def test_cancelled_sites_resume(case):
    queued = with_sites(case("sweep")).submit(slow=True, workers=1)
    wait_until(queued.calls)
    assert firnfleet.cancel(queued.run)
    assert queued.status()["state"] == "cancelled" and "0 of 3 sites done" in queued.screen()
    queued.hurry()
    queued.submit(workers=2).finish()
    assert [site["done"] for site in queued.status()["sites"].values()] == [120] * 3
