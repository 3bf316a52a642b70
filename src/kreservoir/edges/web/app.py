"""The web server: the API, the page's files, the metrics and the probes, all behind `AccessGuard`."""

import mimetypes
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import uvicorn
from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from prometheus_client import generate_latest
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from kreservoir.core.errors import BadSettings, Failure, KreservoirError
from kreservoir.core.estimate.question import Question
from kreservoir.core.units import format_address
from kreservoir.edges.web import api
from kreservoir.edges.web.gauges import GaugeCollector
from kreservoir.edges.web.guard import Access, AccessGuard, unauthorized
from kreservoir.edges.web.limits import REQUEST_S, RequestRefused
from kreservoir.edges.web.samples import ServedSamplers

_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
"""Windows' registry may call a script `text/plain`, and a browser would then refuse to run it."""
_MAX_CONNECTIONS = 256
_STOP_S = 2


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteOptions:
    listen: tuple[str, int]
    memory_bytes: int
    parse_time: Callable[[str], int]
    """Parses a time as `--since` does."""
    access: Access = field(default_factory=Access)
    gauges: dict[str, Question] = field(default_factory=dict)
    top_keys: int = 0
    request_s: float = REQUEST_S


def application(site: SiteOptions, served: ServedSamplers) -> ASGIApp:
    # FastAPI's own documentation pages load their scripts from elsewhere.
    app = FastAPI(title="kreservoir", version=version("kreservoir"), docs_url=None, redoc_url=None)
    access, collector = site.access, GaugeCollector(served, site.gauges, site.top_keys)
    documented = [Depends(HTTPBearer(auto_error=False))]  # This only documents what `AccessGuard` checks.
    routes = api.routes(served, site.memory_bytes, site.request_s, site.parse_time)
    app.include_router(routes, dependencies=documented)
    for suffix, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, suffix)
    app.mount("/page", StaticFiles(directory=_PAGE))
    for kind in (RequestRefused, RequestValidationError, HTTPException, KreservoirError, OSError, Exception):
        app.add_exception_handler(kind, _error_response)

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_PAGE / "index.html")

    @app.get("/api/session")
    async def session(request: Request) -> dict[str, bool]:
        """Whether this request's cookie or token lets it see the samples."""
        return {"signed_in": access.admits(request)}

    @app.post("/api/session", dependencies=documented)
    async def sign_in(request: Request) -> Response:
        """Exchange the token for a session cookie."""
        if not access.has_token(request):
            return unauthorized()
        response = JSONResponse({"signed_in": True})
        access.sign_in(request, response)
        return response

    @app.get("/metrics", include_in_schema=False)
    def metrics() -> Response:
        return PlainTextResponse(generate_latest(collector), media_type="text/plain; version=0.0.4")

    @app.get("/healthz", include_in_schema=False)
    @app.get("/readyz", include_in_schema=False)
    async def probe() -> Response:
        """The server answers while it loads and while the brokers are down, so alive means ready."""
        return PlainTextResponse("ok\n")

    return AccessGuard(app, access)


async def _error_response(_: Request, error: Exception) -> Response:
    parameter, headers = None, None
    match error:
        case RequestRefused():
            status, message, parameter = error.status, str(error), error.parameter
        case RequestValidationError():
            first = error.errors()[0]
            parameter = str(first["loc"][1])[:100] if len(first["loc"]) > 1 else None
            unknown = first["type"] == "extra_forbidden"
            cause = "this route has no such parameter; see /openapi.json" if unknown else first["msg"]
            status, message = 422, f"{parameter}: {cause}"
        case HTTPException():
            status, message, headers = error.status_code, f"{error.detail}; see /openapi.json", error.headers
        case KreservoirError():
            status, message = 400 if isinstance(error, BadSettings) else 503, str(error)
        case OSError():
            status = 503
            message = f"cannot write the answer: {error.strerror}. Point TMPDIR at a disk with room."
        case _:
            status = 500
            message = "an unexpected error, which is a bug in kreservoir; the server's log has more"
    return JSONResponse({"error": message, "parameter": parameter}, status, headers)


@contextmanager
def serving(site: SiteOptions, served: ServedSamplers) -> Iterator[str]:
    """Serve until the block ends, and yield the page's URL. Raise `Failure` if the port cannot be bound."""
    host = site.listen[0]
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(site.listen, family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise Failure(
            f"cannot serve the page on {format_address(site.listen)}: {reason}. "
            "Give --listen a free port on one of this machine's addresses; port 0 picks one."
        ) from None
    # Connections inherit TCP_NODELAY. Without it, each body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        application(site, served),
        http="h11",  # h11 limits the size of a request's headers.
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,  # URLs hold keys and the values of filters.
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
            yield f"http://{format_address(shown)}/"
        finally:
            server.should_exit = True
            thread.join(_STOP_S + 1)
