"""`firnfleet new`."""

from pathlib import Path

from firnfleet.ensemble.errors import InputError, nearest
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.faults import disk_errors
from firnfleet.jobs.studies.catalogue import OWN, study_class, study_names
from firnfleet.jobs.studies.own.study import OwnFunction

_MPI = "mpi"


def new(study: str, directory: str | Path) -> Path:
    """Write a sample job and its data into a new directory, and return the job file's path.

    `study` is a built-in study, `own` for a function of the user's, or `mpi` for an MPI program.
    """
    known = [*study_names(), OWN, _MPI]
    if study not in known:
        raise InputError(f"There is no study named '{study}'. {nearest(study, known)}")
    directory = Path(directory)
    if directory.exists() and (not directory.is_dir() or any(directory.glob("[!.]*"))):
        raise InputError(f"{directory} is in use. Name a new or empty directory.")
    make_directory(directory)
    with disk_errors(directory):
        if study == _MPI:
            OwnFunction.copy_sample("mpi_sample", directory)
        else:
            (OwnFunction if study == OWN else study_class(study)).write_sample(directory)
    return directory / "job.toml"
