#!/bin/bash
# The driver of a run on Dask. It keeps jobs of dask-worker.sbatch in the queue, and merges
# unless it is given --no-merge.
# The --workers, --time and --site after RUN are for those jobs.
#
#   sbatch --time=24:00:00 dask.sbatch JOB RUN --workers 32 --time 1h --site site.toml
#
#SBATCH --job-name=firnfleet
#SBATCH --ntasks=1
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

# Before the time limit, `supervise` has the command checkpoint, and requeues this job.
exec "${container[@]}" "$python" -P -m firnfleet.jobs.cluster supervise -- \
    "$python" -P -m firnfleet.jobs.cluster dask "$@"
