#!/bin/bash
# Dask workers, $FIRNFLEET_WORKERS or one for each CPU. They commit and leave before the time limit.
# The driver submits this script itself; by hand, it adds workers to a driver that is running.
#
#   sbatch --cpus-per-task=8 --time=1:00:00 dask-worker.sbatch RUN/slurm/dask-DRIVER_JOB_ID.key
#
#SBATCH --job-name=firnfleet-worker
#SBATCH --ntasks=1
#SBATCH --signal=B:USR1@60
#SBATCH --no-requeue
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

exec "${container[@]}" "$python" -P -m firnfleet.jobs.cluster dask-worker "$@"
