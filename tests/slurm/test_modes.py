"""Each mode gives the serial run's arrays, on a real cluster and under awkward names."""

import json
import re
import shlex
import socket
import ssl
import stat
import sys
from pathlib import Path

import psutil
import pytest

import firnfleet
from firnfleet.ensemble.execution.machine import allowed_cores
from firnfleet.jobs.cluster.submit.batches import SCRIPTS
from tests.runner.helpers import MPI_SETTINGS, run
from tests.safety.test_dask_pages import answers_http
from tests.slurm.helpers import ODD, slurm, wait_until, write_site

RELEASED = Path(__file__).with_name("released")  # users have copies of these

# FIRNFLEET_SUPERVISED is set inside a job.
BANNED = '[[ -z $FIRNFLEET_SUPERVISED ]] || { echo "sbatch: error: Access denied" >&2; exit 1; }'
BUSY = """
inside=$FIRNFLEET_SUPERVISED
if [[ $* == *merge.sbatch* ]]
then once "merge$inside" && { [[ $inside ]] && lose_reply "$@" || time_out; }
else once "array$inside" && lose_reply "$@"
fi
"""
# The second job of workers is taken only once the first has been told to commit, and has.
SLOW_FOR_WORKERS = """
if [[ $* == *worker.sbatch* ]]; then
    once 1 && time_out
    once 2 && lose_reply "$@"
    once 3 && for _ in {1..200}; do
        ls "$FAULTS"/../run/parts/*.zip &>/dev/null && break || sleep 0.5
    done
fi
"""


def warn(case):
    """Send SLURM's warning of the time limit in mid-run, and wait for the requeue."""
    wait_until(lambda: len(case.calls()) > 8)
    slurm("scancel", "--batch", "--signal=USR1", case.first_job)
    wait_until(lambda: "Restarts=1" in slurm("scontrol", "show", "job", case.first_job))
    found = firnfleet.status(case.run)
    assert not found["complete"]
    assert 0 < max(found["warmup_by_chain"]) < 300  # a checkpoint, for no block has ended
    case.hurry()


def test_array_mode_with_a_further_round(case, assert_as_serial, monkeypatch, tmp_path):
    # Module systems export a shell function; this one writes down what it is given.
    monkeypatch.setenv("BASH_FUNC_module%%", '() { printf "%s\\n" "$@" > modules; }')
    site = {"partition": "test", "memory_per_cpu": "100M", "options": [f"--comment={ODD}"]}
    modules = ["gcc/13", "$(>PWNED)", "*"]
    fixed = case("fixed", ODD).submit(site={**site, "modules": modules})
    shown = slurm("scontrol", "show", "job", fixed.first_job)
    assert f"Comment={ODD}" in shown and "MinMemoryCPU=100M" in shown
    (fixed.folder / "site.toml").unlink()
    fixed.job.write_text("edited while it waits")
    # Nodes may not submit for this one; and each of the next one's four jobs meets a silence.
    banned = case("until").with_faults(sbatch=BANNED).submit(workers=1)
    until = case("until", "back\\slash %a").with_faults(sbatch=BUSY)
    with until.troubled():
        submission = firnfleet.submit(until.job, until.run, workers=1, wait=True, report=False)
    summary, until.name = submission["summary"], submission["name"]

    assert summary["complete"] and summary["converged"]
    assert "Submitted a further round" in until.logs("merge")
    assert len(until.struck()) == 4 and until.submitted() == ["array", "merge"] * 2
    assert_as_serial(fixed, until, banned)
    assert "computes the rest itself" in banned.logs("merge-*")
    assert (tmp_path / "modules").read_text().split() == ["load", *modules]
    assert "Part 2/2 is done" in fixed.logs(f"array-{fixed.first_job}_2")


def test_an_array_task_takes_over_from_a_slower_one(case, assert_as_serial):
    sweep = case("sweep")
    (sweep.folder / "slow2").touch()
    sweep.submit(workers=2, slow=True)
    wait_until(lambda: sweep.logs().count("Running") == 2)
    sweep.hurry()
    wait_until(lambda: "Part 1/2 is done" in sweep.logs())
    (sweep.folder / "slow2").unlink()

    assert_as_serial(sweep)
    assert "100 of 100 members" in sweep.logs("array-*_1")  # the other had begun a third of its 60
    assert 120 <= len(sweep.calls()) <= 126  # a few are repeated, to check for state
    assert sweep.submitted() == ["array", "merge"]
    assert not list(sweep.run.glob("slurm/offers*"))


def test_the_merge_has_cpus_to_suit_the_run(case, assert_as_serial):
    def asked(workers, **site):
        site = write_site(wide.folder / "other.toml", **site)
        options = {"workers": workers, "site": site, "overrides": ["sweep.members=999"]}
        merge = firnfleet.submit(wide.job, wide.run, dry_run=True, **options)["jobs"][-1]
        return re.findall(r"--cpus-per-task=(\d+)", merge["command"])

    wide = case("sweep")
    assert (asked(8), asked(40), asked(999)) == ([], ["5"], ["16"])
    assert asked(999, merge_cpus=3) == ["3"]
    assert asked(999, merge_options=["--partition=test"]) == []
    assert asked(999, memory_per_cpu="20G", workers_per_job=2) == ["2"]  # no node has 16 × 20G
    assert_as_serial(wide.submit(workers=2, site={"workers_per_job": 2}))
    assert f"on {min(2, allowed_cores())} CPU(s)" in wide.logs("merge-*")


def test_mpi_mode_with_a_requeue(case, assert_as_serial):
    # srun stays on loopback, whereas mpiexec listens on every interface.
    site = {"options": ["--nodes=2"], "mpi_launcher": "srun --mpi=pmi2 --job-name='two words'"}
    bare = {  # its jobs inherit nothing, and `env` stands for the start of a container
        **site,
        "options": ["--nodes=2", "--export=NONE"],
        "setup": [
            *(f"export {name}={value}" for name, value in MPI_SETTINGS.items()),
            'echo "set up: $#"',
        ],
        "python": shlex.join(["env", "NOTE=two words", sys.executable]),
    }
    sweep = case("sweep", ODD).submit(mode="mpi", workers=2, site=bare)
    chains = case("until").with_faults(scontrol='[[ $1 == requeue ]] && once 1 && lose_reply "$@"')
    chains.submit(mode="mpi", slow=True, site=site)
    warn(chains)

    assert_as_serial(sweep, chains)
    assert "NodeList=node[1-2]" in slurm("scontrol", "show", "job", chains.first_job)
    assert "on 2 worker(s)" in sweep.logs() and chains.logs().count("on 2 worker(s)") == 2
    assert chains.struck() and sweep.logs().count("set up: 0") == 2
    assert "Members: 120" in sweep.logs("merge-*") and "Members" not in sweep.logs("mpi-*")


def test_dask_mode_with_a_requeue(case, assert_as_serial, tmp_path):
    chains = case("until", ODD).with_faults(
        sbatch=SLOW_FOR_WORKERS, scontrol="[[ $1 == requeue ]] && once 1 && time_out"
    )
    chains.submit(mode="dask", slow=True, site={"interface": "lo"})
    assert "TimeLimit=12:00:00" in slurm("scontrol", "show", "job", chains.first_job)
    wait_until(chains.calls)
    assert_private(chains.run / "slurm" / f"dask-{chains.first_job}.key")
    warn(chains)

    assert_as_serial(chains)
    workers = slurm("squeue", "--noheader", "--states=all", f"--name={chains.name}-worker")
    assert len(chains.struck()) == 4 and len(workers.splitlines()) == 4  # two for each driver
    assert "Working for the scheduler at tls://" in chains.logs("dask-worker-*")
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if b"PRIVATE KEY" in path.read_bytes()]


def assert_private(key_file):
    """Check that the key is the user's alone, and that the scheduler wants it."""
    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    host, port = json.loads(key_file.read_text())["address"].removeprefix("tls://").split(":")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        socket.create_connection((host, int(port)), timeout=60) as plain,
        pytest.raises((ssl.SSLError, ConnectionError)),
        context.wrap_socket(plain, suppress_ragged_eofs=False) as keyless,
    ):
        keyless.recv(1)

    ours = [
        process
        for process in psutil.process_iter(["cmdline"])
        if str(key_file.parents[1]) in " ".join(process.info["cmdline"] or ())
    ]
    sockets = [each for process in ours for each in process.net_connections()]
    listening = {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert not list(filter(answers_http, listening))


@pytest.mark.parametrize("scripts", [SCRIPTS, RELEASED], ids=["today", "released"])
def test_the_scripts_work_by_hand(case, assert_as_serial, monkeypatch, scripts):
    monkeypatch.setenv("FIRNFLEET_PYTHON", sys.executable)
    sweep = case("sweep", ODD)
    sweep.name = f"by-hand-{sweep.folder.parent.name}"
    sbatch = ("sbatch", "--parsable", f"--job-name={sweep.name}")
    script = (scripts / "array.sbatch", f"{ODD}/job.toml", f"{ODD}/run")
    run(sweep.job, sweep.run, part="3/3")
    array = slurm(*sbatch, "--array=2", *script).strip()
    wait_until(lambda: not sweep.queued())
    assert "Part 2/3 is done" in Path(f"slurm-{array}_2.out").read_text()
    found = sweep.status()
    assert (found["done"], found["state"]) == (80, "not running")
    assert [(job["id"], job["state"]) for job in found["jobs"]] == [(f"{array}_2", "COMPLETED")]

    array = slurm(*sbatch, "--array=1-2", *script).strip()
    merge = (scripts / "merge.sbatch", sweep.run, "--no-report")
    slurm(*sbatch, f"--dependency=afterok:{array}", *merge)
    assert_as_serial(sweep)


def test_the_released_mpi_and_dask_scripts_work_by_hand(case, assert_as_serial, monkeypatch):
    monkeypatch.setenv("FIRNFLEET_PYTHON", sys.executable)
    monkeypatch.setenv("FIRNFLEET_MPI_LAUNCHER", "srun --mpi=pmi2")
    mpi, dask = case("sweep"), case("sweep")
    site = write_site(dask.folder / "site.toml", interface="lo")
    scripts = {"mpi": (mpi, []), "dask": (dask, ["--workers=1", "--time=5m", f"--site={site}"])}
    for kind, (each, flags) in scripts.items():
        each.name = f"{kind}-{each.folder.parent.name}"
        script = (RELEASED / f"{kind}.sbatch", each.job, each.run, *flags, "--no-report")
        slurm("sbatch", f"--job-name={each.name}", "--time=5", *script)
    assert_as_serial(mpi, dask)


def test_one_population_spreads_over_the_workers_of_every_mode(case, assert_as_serial):
    sites = {"array": {}, "mpi": {"mpi_launcher": "srun --mpi=pmi2"}, "dask": {"interface": "lo"}}
    cases = [case("population").submit(mode=m, workers=2, site=site) for m, site in sites.items()]
    assert_as_serial(*cases)
    for each in cases:
        assert (each.run / "parts/particles0-0000000-0000016.zip").exists()
