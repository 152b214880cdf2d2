#!/bin/bash
# Merges what the parts of a run hold, once its array has ended. If its chains need a further round,
# it submits that, for which --workers, --time and --site may follow RUN. Under `submit` it follows
# the job of every mode, and also submits again what failed.
#
#   sbatch --dependency=afterany:ARRAY_JOB_ID merge.sbatch RUN
#
#SBATCH --job-name=firnfleet
#SBATCH --ntasks=1
#SBATCH --kill-on-invalid-dep=yes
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

# `supervise` starts the command again if it fails.
exec "${container[@]}" "$python" -P -m firnfleet.jobs.cluster supervise -- \
    "$python" -P -m firnfleet.jobs.cluster merge "$@"
