"""Serves `/metrics`, `/healthz` and `/readyz` from a thread that never changes the replica's state."""

import logging
import selectors
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler

from kreservoir.core.errors import Failure
from kreservoir.core.units import format_address
from kreservoir.edges.monitoring.metrics import ReplicaMetrics, registry_of
from kreservoir.stages.ports import Now
from kreservoir.stages.stats import Stats

log = logging.getLogger(__name__)

STUCK_AFTER_S = 120
"""This is longer than any blocking call of the main loop, so a broker outage causes no restart."""


class Monitor:
    """Decides whether the replica is alive and ready. Each check returns the reasons why it is not."""

    def __init__(self, stats: Stats, address: tuple[str, int], clock: Now) -> None:
        self.address = address
        """The address that is served, with the real port if port 0 was asked for."""
        self._stats = stats
        self._clock = clock
        self._ticked_at = clock()

    def tick(self) -> None:
        """The main loop calls this at every step, also while it restores or retries."""
        self._ticked_at = self._clock()

    def why_not_alive(self) -> list[str]:
        silent_s = self._clock() - self._ticked_at
        if silent_s > STUCK_AFTER_S:
            return [f"the main loop has not run for {silent_s:.0f} s"]
        stages = {"scan": self._stats.scan.stuck, "merge": self._stats.merge.stuck}
        return [f"{name} makes no progress, because {why}" for name, why in stages.items() if why]

    def why_not_ready(self) -> list[str]:
        stats, reasons = self._stats, self.why_not_alive()
        if not stats.connected:
            reasons.append("the brokers are not answering")
        if not stats.scan.ready:
            reasons.append("scan is joining its group")
        if not stats.merge.ready:
            shards = stats.restoring
            activity = f"restoring {shards} of its shards" if shards else "joining its group"
            reasons.append(f"merge is {activity}")
        return reasons


@contextmanager
def serve(
    listen: tuple[str, int], metrics: ReplicaMetrics, *, required: bool = True, clock: Now = time.monotonic
) -> Iterator[Monitor]:
    """Serve until the block ends. An address that cannot be bound is a `Failure` if it is `required`."""
    try:
        server = _Server(listen)
    except OSError as error:
        problem = f"Cannot serve metrics on {format_address(listen)}: {error.strerror}."
        remedy = "Give --listen a free port on one of this machine's addresses; port 0 picks one."
        if required:
            raise Failure(f"{problem} {remedy}") from error
        log.warning("%s Going on without them and the health checks. %s", problem, remedy)
        server = None
    if server is None:
        yield Monitor(metrics.stats, listen, clock)
        return
    server.metrics = registry_of(metrics)
    server.monitor = Monitor(metrics.stats, server.socket.getsockname()[:2], clock)
    log.info("Serving /metrics, /healthz and /readyz on http://%s", format_address(server.monitor.address))

    stop, stopped = socket.socketpair()
    thread = threading.Thread(target=server.serve_until, args=(stopped,), name="http", daemon=True)
    with server, stopped:
        thread.start()
        try:
            yield server.monitor
        finally:
            stop.close()
            thread.join()


class _Server(socketserver.ThreadingTCPServer):
    """This is not an `HTTPServer`, because that class waits for a reverse DNS look-up when it binds."""

    allow_reuse_address = sys.platform != "win32"  # Windows would let two servers listen on one port.
    daemon_threads = True
    request_queue_size = 64
    metrics: CollectorRegistry
    monitor: Monitor

    def __init__(self, listen: tuple[str, int]) -> None:
        self.address_family = socket.AF_INET6 if ":" in listen[0] else socket.AF_INET
        super().__init__(listen, _Handler)

    def serve_until(self, stopped: socket.socket) -> None:
        """Serve until `stopped` is readable. `serve_forever` polls, so it wakes often or stops slowly."""
        with selectors.DefaultSelector() as selector:
            selector.register(self, selectors.EVENT_READ)
            selector.register(stopped, selectors.EVENT_READ)
            while all(key.fileobj is self for key, _ in selector.select()):
                self.handle_request()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # The cause is nearly always a client that hung up, for which the base class prints a traceback.
        log.debug("An HTTP request failed", exc_info=True)


class _Handler(MetricsHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        match self.path.partition("?")[0]:
            case "/metrics":
                self.registry = self.server.metrics
                super().do_GET()
            case "/healthz":
                self._answer(self.server.monitor.why_not_alive())
            case "/readyz":
                self._answer(self.server.monitor.why_not_ready())
            case _:
                self._answer(["try /metrics, /healthz or /readyz"], HTTPStatus.NOT_FOUND)

    def _answer(self, problems: list[str], error_status: int = HTTPStatus.SERVICE_UNAVAILABLE) -> None:
        body = "\n".join(problems or ["ok"]).encode() + b"\n"
        self.send_response(error_status if problems else HTTPStatus.OK)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
