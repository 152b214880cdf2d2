"""What is made of a job's traces, and when it is tried again. These tests need no SLURM."""

import pytest

from firnfleet.jobs.cluster.record import BY_HAND, WORKER, Entry, JobRecord
from firnfleet.jobs.cluster.retries import DONE, ENDED, FAILED, LIMIT, Attempt, Caps
from firnfleet.jobs.cluster.slurm import _parse
from firnfleet.jobs.cluster.states import state_of

LAST_WORDS = "slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 2026-01-02T03:04:05 {}***\n"


@pytest.mark.parametrize(
    ("attempt", "log", "state"),
    [
        (None, None, "CANCELLED"),
        (None, LAST_WORDS.format(""), "CANCELLED"),
        (None, "python3: not found", "FAILED"),
        (Attempt(), "", "FAILED"),
        (Attempt(terminated=True), "", "CANCELLED"),
        (Attempt(ENDED, terminated=True), LAST_WORDS.format("DUE TO TIME LIMIT "), "TIMEOUT"),
        (Attempt(ENDED, terminated=True), LAST_WORDS.format("DUE TO PREEMPTION "), "PREEMPTED"),
        (Attempt(ENDED, requeued=True), LAST_WORDS.format("DUE TO PREEMPTION "), "CANCELLED"),
        (Attempt(LIMIT, requeued=True), "", "CANCELLED"),
        (Attempt(log_start=200), LAST_WORDS.format("DUE TO JOB REQUEUE "), "FAILED"),
        (Attempt(LIMIT), "", "STOPPED"),
        (Attempt(FAILED), "error: Detected 1 oom-kill event(s) in StepId=7.batch", "OUT_OF_MEMORY"),
        (Attempt(DONE), "error: Detected 1 oom_kill event in StepId=7.batch", "COMPLETED"),
    ],
)
def test_a_forgotten_job_is_judged_by_its_traces(tmp_path, attempt, log, state):
    record = JobRecord(tmp_path)
    record.note_attempts("7", [attempt] if attempt else [])
    if log is not None:
        (record.folder / "mpi-7.log").write_text(log)
    assert state_of(record, "7", "mpi", None).state == state


def test_listings_of_squeue_and_sacct_give_each_task():
    listing = "CLUSTER: far\n7_[1,4-8:4%2]|CANCELLED by 1000|None|a|b\n9|OUT_OF_MEMORY|None|c"
    assert [(job.id, job.state, job.name) for job in _parse(listing)] == [
        *((f"7_{task}", "CANCELLED", "a|b") for task in (1, 4, 8)),
        ("9", "OUT_OF_MEMORY", "c"),
    ]


def test_the_caps_count_anew_in_each_round_and_the_rounds_are_capped():
    caps, failed, done = Caps(requeues=1, retries=1), Attempt(FAILED), Attempt(DONE)
    assert caps.reason_to_give_up([failed, done, failed, Attempt(LIMIT)], rounds=2) is None
    assert "2 time(s)" in caps.reason_to_give_up([done, failed, Attempt()], rounds=2)
    assert "stay missing" in caps.reason_to_give_up([done] * 3, rounds=2)


def test_a_share_has_the_attempts_of_the_rounds_that_it_was_in(tmp_path):
    record = JobRecord(tmp_path)
    first = Entry("1", "array", "name", "1", 0, str(tmp_path), None, [1, 2])
    second = Entry("3", "array", "name", "1", 2, str(tmp_path), "1", [2])
    record.add(first)
    record.note_attempts("1_1", [Attempt(DONE)])
    record.note_attempts("1_2", [Attempt(LIMIT)])
    assert record.history(second, 1) == [Attempt(DONE)]
    assert record.history(second, 2) == [Attempt(LIMIT), Attempt()]


def test_workers_belong_to_the_submission_that_claims_their_driver_later(tmp_path):
    record = JobRecord(tmp_path)
    record.add(Entry("4", WORKER, "name-worker", BY_HAND, 3, str(tmp_path), "3"))
    record.add(Entry("3", "dask", "name", "1", 2, str(tmp_path), "1"))
    assert [entry.submission for entry in record.entries()] == ["1", "1"]


def test_a_copy_of_a_run_does_not_own_the_jobs_of_the_original(tmp_path):
    copy = JobRecord(tmp_path / "copy")
    copy.add(Entry("1", "mpi", "name", "1", 0, str(tmp_path / "original")))
    assert len(copy.entries()) == 1  # the run was moved
    (tmp_path / "original").mkdir()
    assert copy.entries() == []
