#!/bin/bash
# A whole run, merge included, on the MPI ranks of one allocation.
# Further arguments go to `firnfleet run`.
#
#   sbatch --ntasks=64 --time=2:00:00 mpi.sbatch JOB RUN
#
#SBATCH --job-name=firnfleet
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -ef
trap '' USR1  # until Python listens for it
[[ -z $FIRNFLEET_MODULES ]] || module load $FIRNFLEET_MODULES
arguments=("$@")
set +f --  # the site's own lines may match file names, and must not see our arguments
eval "$FIRNFLEET_SETUP"
eval "container=($FIRNFLEET_CONTAINER)"
python=${FIRNFLEET_PYTHON:-python3}
set -- "${arguments[@]}"
job=${1:?give the job file} run=${2:?give the run directory}

# Before the time limit, `supervise` has the command checkpoint, and requeues this job.
# --mpi starts it with $FIRNFLEET_MPI_LAUNCHER, or else the mpiexec beside Python, or else srun.
exec "${container[@]}" "$python" -P -m firnfleet.jobs.cluster supervise --mpi -- \
    "$python" -P -m firnfleet run "$job" --out "$run" --backend mpi "${@:3}"
