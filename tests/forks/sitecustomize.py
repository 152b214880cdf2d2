"""With this folder on PYTHONPATH, any Python process that starts workers gets forks."""

from worker_fork import Fork

from firnfleet.ensemble.execution import worker

worker._start_child = Fork
