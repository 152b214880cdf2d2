"""Turn off the HTTP server of Dask schedulers and workers, which would answer anyone.

Dask starts one even without a dashboard, and has no setting against it. So this module is a
preload that stops it. Nannies have none.
"""

from distributed import Scheduler, Worker

NO_HTTP = {
    "distributed.scheduler.http.routes": [],  # for the moment before the preload runs
    "distributed.scheduler.preload": [__name__],
    "distributed.scheduler.preload-argv": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.preload": [__name__],
    "distributed.worker.preload-argv": [],
}
"""The Dask configuration under which to start them."""


async def dask_setup(server: Scheduler | Worker) -> None:
    """Close the port, and any connection that was made to it."""
    server.http_server.stop()
    await server.http_server.close_all_connections()
