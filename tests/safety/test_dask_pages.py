"""No port of a Dask cluster that we start answers plain HTTP."""

import http.client

import psutil

from firnfleet.ensemble.execution.backends.dask import local_client


def listening():
    """Return the addresses on which this process and its children listen."""
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    alive = [process for process in ours if process.status() != psutil.STATUS_ZOMBIE]
    return {c.laddr for process in alive for c in process.net_connections() if c.status == "LISTEN"}


def answers_http(address):
    connection = http.client.HTTPConnection(*address, timeout=10)
    try:
        connection.request("GET", "/sitemap.json")
        connection.getresponse()
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
    return True


def test_a_local_cluster_serves_no_page():
    before = listening()
    with local_client(1) as client:
        addresses = listening() - before
        assert {address.ip for address in addresses} == {"127.0.0.1"}
        assert not list(filter(answers_http, addresses))
        assert len(addresses) == 3  # the scheduler, the nanny and the worker
        assert client.submit(abs, -2).result() == 2
