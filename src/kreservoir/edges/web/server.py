"""uvicorn, on a thread of its own. The main thread keeps the signals, and fills the index."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from kreservoir.core.errors import Failure
from kreservoir.edges.text.units import spell_address
from kreservoir.edges.web.app import Site, application
from kreservoir.edges.web.samples import Samples

_MAX_CONNECTIONS = 256
_STOP_S = 2


@contextmanager
def serving(site: Site, samples: Samples) -> Iterator[str]:
    """Serve until the block ends, and give the page's address. Raises `Failure` if it cannot listen."""
    host = site.listen[0]
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(site.listen, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise Failure(
            f"cannot serve the page on {spell_address(site.listen)}: {reason}. "
            "Give --listen a free port on one of this machine's addresses; port 0 picks one."
        ) from None
    # Connections inherit it. Without it, each answer's body waits 40 ms for its head to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        application(site, samples),
        http="h11",  # It bounds a request's head.
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,  # Addresses hold keys and the values of filters.
        server_header=False,
        proxy_headers=False,
        limit_concurrency=_MAX_CONNECTIONS,
        timeout_graceful_shutdown=_STOP_S,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
    with listener:
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), listener.getsockname()[1]
        thread.start()
        try:
            yield f"http://{spell_address(shown)}/"
        finally:
            server.should_exit = True
            thread.join(_STOP_S + 1)
