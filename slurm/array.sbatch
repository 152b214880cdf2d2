#!/bin/bash
# A job array, numbered from 1, in which each task computes its own share of a run.
# merge.sbatch gathers the shares. Further arguments go to `firnfleet run`.
#
#   sbatch --array=1-8 --time=2:00:00 array.sbatch JOB RUN
#   sbatch --array=2,3 --time=2:00:00 array.sbatch JOB RUN    # two of those shares again
#
#SBATCH --job-name=firnfleet
#SBATCH --array=1-8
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
job=${1:?give the job file} run=${2:?give the run directory}

# `supervise` starts the command again if it fails. Before the time limit it has the command
# checkpoint, and requeues this task. It also puts the run's number of shares into --part.
exec "${container[@]}" "$python" -P -m firnfleet.jobs.cluster supervise -- \
    "$python" -P -m firnfleet run "$job" --out "$run" \
    --workers "${FIRNFLEET_WORKERS:-${SLURM_CPUS_PER_TASK:-1}}" \
    --part "$SLURM_ARRAY_TASK_ID/${FIRNFLEET_SHARES:-$SLURM_ARRAY_TASK_MAX}" "${@:3}"
