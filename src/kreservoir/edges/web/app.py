"""The application: the API, the page's files, the metrics and the probes, all behind the guard."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from prometheus_client import generate_latest
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from kreservoir.core.errors import BadSettings, KreservoirError
from kreservoir.edges.web import api
from kreservoir.edges.web.gauges import Figures, Gauge
from kreservoir.edges.web.guard import Access, Guard, unauthorized
from kreservoir.edges.web.limits import REQUEST_S, Refusal
from kreservoir.edges.web.samples import Samples

_PAGE = Path(__file__).with_name("page")


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    listen: tuple[str, int]
    memory_bytes: int
    parse_time: Callable[[str], int]
    """As `--since` reads one."""
    access: Access = field(default_factory=Access)
    gauges: tuple[Gauge, ...] = ()
    top_keys: int = 0
    request_s: float = REQUEST_S


def application(site: Site, samples: Samples) -> ASGIApp:
    # FastAPI's own documentation pages load their scripts from elsewhere.
    app = FastAPI(title="kreservoir", version=version("kreservoir"), docs_url=None, redoc_url=None)
    access, figures = site.access, Figures(samples, site.gauges, site.top_keys)
    documented = [Depends(HTTPBearer(auto_error=False))]  # It is the guard that checks the token.
    app.include_router(
        api.routes(samples, site.memory_bytes, site.request_s, site.parse_time), dependencies=documented
    )
    app.mount("/page", StaticFiles(directory=_PAGE))
    for kind in (Refusal, RequestValidationError, HTTPException, KreservoirError, OSError, Exception):
        app.add_exception_handler(kind, _as_json)

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        return FileResponse(_PAGE / "index.html")

    @app.get("/api/session")
    async def session(request: Request) -> dict[str, bool]:
        """Whether this request's cookie or token lets it see the samples."""
        return {"signed_in": access.admits(request)}

    @app.post("/api/session", dependencies=documented)
    async def sign_in(request: Request) -> Response:
        """Trade the token for a cookie."""
        if not access.has_token(request):
            return unauthorized()
        response = JSONResponse({"signed_in": True})
        access.sign_in(request, response)
        return response

    @app.get("/metrics", include_in_schema=False)
    def metrics() -> Response:
        return PlainTextResponse(generate_latest(figures), media_type="text/plain; version=0.0.4")

    @app.get("/healthz", include_in_schema=False)
    @app.get("/readyz", include_in_schema=False)
    async def probe() -> Response:
        """It answers while it loads and while the brokers are away, so it is ready whenever it is alive."""
        return PlainTextResponse("ok\n")

    return Guard(app, access)


async def _as_json(_: Request, error: Exception) -> Response:
    parameter, headers = None, None
    match error:
        case Refusal():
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
