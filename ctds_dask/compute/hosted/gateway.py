"""A cluster from a Dask Gateway."""

import warnings
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

import aiohttp
import dask
import dask_gateway
from dask_gateway.client import ClusterStatus, GatewayWarning
from distributed import Client

from ctds_dask.compute.cluster_file import Gateway
from ctds_dask.compute.hosted.startup import Startup, describe
from ctds_dask.errors import CtdsError, InputError, suggest
from ctds_dask.logs import log

_LIKELY_CAUSE = (
    "A likely cause is that the gateway runs the command `dask-{0}`, which recent versions of distributed lack. "
    'Its administrator can set `c.ClusterConfig.{0}_cmd = ["dask", "{0}"]`, or use the image of ctds-dask. '
    "The gateway's log has the reason."
)


def start_gateway(settings: Gateway, exits: ExitStack) -> Client:
    address = settings.address or dask.config.get("gateway.address", None)
    if not address:
        raise InputError(
            "no gateway is named. Give `address` in the cluster file, or `gateway.address` in Dask's configuration."
        )
    startup = Startup("gateway", settings.wait, exits)
    try:
        return _Cluster(settings, startup, exits).start()
    except CtdsError:
        raise
    except Exception as error:  # The ways of logging in have errors of their own.
        raise startup.failure(_explain(error, address)) from error


def _explain(error: Exception, address: str) -> str:
    if isinstance(error, aiohttp.ClientResponseError) and error.status in (401, 403):
        return (
            f"{address} refused the login ({error.status} {error.message}). Check `gateway.auth` in Dask's "
            "configuration."
        )
    if isinstance(error, aiohttp.InvalidURL | aiohttp.NonHttpUrlClientError):
        return f'"{address}" is not an address such as https://gateway.example.org.'
    if isinstance(error, aiohttp.ClientConnectionError):
        return f"nothing answers at {address} ({describe(error)}). Check the address and the network."
    return f"{address}: {describe(error)}"


class _Cluster:
    def __init__(self, settings: Gateway, startup: Startup, exits: ExitStack) -> None:
        async def open_gateway() -> Any:
            return dask_gateway.Gateway(settings.address, asynchronous=True)

        self.settings, self.startup = settings, startup
        self.gateway = startup.ask(open_gateway())
        exits.callback(lambda: startup.tidy(self.gateway.close()))
        self.name = ""

    def start(self) -> Client:
        startup = self.startup
        self._check_options()
        try:
            self.name = startup.create(self.gateway.submit(**self.settings.options), self._stop)
        except ValueError as error:
            raise InputError(f"the gateway refused the cluster file's `options`: {error}") from None
        log.info("starting the cluster %s on the gateway %s", self.name, self.gateway.address)
        startup.until(self._scheduler_obstacle)
        report = self._report("scheduler")
        advice = "Check `gateway.proxy-address` in Dask's configuration."
        client = startup.connect(report.scheduler_address, advice, report.security)
        self._adapt()
        if self.settings.workers.min:
            startup.until(lambda: self._worker_obstacle(client))
        return client

    def _check_options(self) -> None:
        try:
            offered = list(self.startup.ask(self.gateway.cluster_options(use_local_defaults=False)))
        except (ValueError, KeyError, aiohttp.ContentTypeError) as error:  # The first is its word for 404.
            raise self.startup.failure(
                f"what answers at {self.gateway.address} is not a Dask Gateway. Check the address."
            ) from error
        for name in self.settings.options:
            if name not in offered:
                raise InputError(f'options: the gateway has no option "{name}". {suggest(name, offered)}')

    def _report(self, starting: str) -> Any:
        """The gateway tells that a cluster failed, but never why."""
        report = self.startup.ask(self.gateway.get_cluster(self.name))
        if report.status == ClusterStatus.FAILED:
            raise self.startup.failure(
                f"the gateway could not start a {starting} for {self.name}. {_LIKELY_CAUSE.format(starting)}"
            )
        if report.status == ClusterStatus.STOPPED:
            raise self.startup.failure(
                f"{self.name} was stopped from elsewhere. The gateway's log says more."
            )
        return report

    def _scheduler_obstacle(self) -> str | None:
        if self._report("scheduler").status == ClusterStatus.RUNNING:
            return None
        return f"the gateway has not yet started a scheduler for {self.name}. It may be short of machines."

    def _worker_obstacle(self, client: Client) -> str | None:
        self._report("worker")
        if self.startup.has_worker(client):
            return None
        return f"the gateway has not yet started a worker for {self.name}. It may be short of machines."

    def _adapt(self) -> None:
        bounds = self.settings.workers
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GatewayWarning)
            self.startup.ask(self.gateway.adapt_cluster(self.name, minimum=bounds.min, maximum=bounds.max))
        for warning in caught:
            if warning.category is GatewayWarning:
                log.warning("the gateway allows fewer workers than `workers.max`: %s", warning.message)

    def _stop(self, submission: Future[str]) -> None:
        if submission.done() and submission.exception():
            return
        name = submission.result() if submission.done() else "that was asked for"
        try:
            self.startup.tidy(self.gateway.stop_cluster(submission.result(timeout=0)))
        except Exception as error:
            log.warning(
                "the cluster %s may still be running (%s). Stop it with dask_gateway's `Gateway.stop_cluster`.",
                name,
                describe(error),
            )
