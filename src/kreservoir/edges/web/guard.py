"""Access control for the web server: the token, session cookies, the Host check and security headers."""

import hmac
import ipaddress
import logging
import re
import time
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kreservoir.core.errors import BadSettings

log = logging.getLogger(__name__)

SESSION_S = 30 * 86_400

_PROBES = ("/healthz", "/readyz")
_PUBLIC = re.compile(r"/|/page/.*|/openapi\.json|/api/session")
"""These paths need no token, because they reveal nothing about the samples."""
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+?)\.?)(?::[0-9]{1,5})?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True, slots=True)
class Access:
    token: str | None = field(default=None, repr=False)
    proxy_login: bool = False
    hosts: tuple[str, ...] = ()

    def check(self, listen_host: str) -> None:
        """Raise `BadSettings` rather than show payloads to a whole network."""
        address = _ip_address(listen_host)
        if listen_host == "localhost" or (address and address.is_loopback):
            return
        if self.token is None and not self.proxy_login:
            raise BadSettings(
                f"the page shows payloads, and anyone who can reach {listen_host} could read them. Set "
                "KRESERVOIR_WEB_TOKEN or KRESERVOIR_WEB_TOKEN_FILE, "
                "or give --proxy-login if a proxy does the login"
            )
        if self.token and len(self.token) < 16:
            log.warning(
                "KRESERVOIR_WEB_TOKEN is short enough to guess; `openssl rand -hex 24` makes a long one"
            )

    def allows_host(self, host: str) -> bool:
        """Check a Host header against DNS rebinding, in which another site points its own name at us.

        An IP address cannot be rebound, so it is always allowed.
        """
        if not (parts := _HOST.fullmatch(host.lower())):
            return False
        name = parts["address"] or parts["name"]
        return bool(_ip_address(name)) or any(fnmatchcase(name, glob) for glob in ("localhost", *self.hosts))

    def admits(self, request: HTTPConnection) -> bool:
        if self.token is None or self.has_token(request):
            return True
        cookie = request.cookies.get(self._cookie_name, "")
        expires_at = cookie.partition(".")[0]
        return _matches(cookie, self._session(expires_at)) and int(expires_at) > time.time()

    def has_token(self, request: HTTPConnection) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        return self.token is not None and scheme.lower() == "bearer" and _matches(given.strip(), self.token)

    def sign_in(self, request: HTTPConnection, response: Response) -> None:
        """The cookie is signed with the token but does not hold it. Every replica accepts it."""
        response.set_cookie(
            self._cookie_name,
            self._session(str(int(time.time()) + SESSION_S)),
            max_age=SESSION_S,
            path=None,  # The browser then uses the API's own path, including any proxy's prefix.
            secure=request.headers.get("x-forwarded-proto", "").startswith("https"),
            httponly=True,
            samesite="strict",
        )

    @property
    def _cookie_name(self) -> str:
        """Browsers share cookies among a host's ports, so each token gets its own cookie name."""
        return f"kreservoir_{self._signature('name')[:8]}"

    def _session(self, expires_at: str) -> str:
        return f"{expires_at}.{self._signature(f'session until {expires_at}')}"

    def _signature(self, text: str) -> str:
        return hmac.new((self.token or "").encode(), text.encode(), "sha256").hexdigest()


class AccessGuard:
    """Middleware in front of every route, so that a new route needs the token unless it is in `_PUBLIC`."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers["Cache-Control"] = "no-cache" if "etag" in headers else "no-store"
            await send(message)

        await (self._refusal(HTTPConnection(scope)) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, request: HTTPConnection) -> Response | None:
        path = request.scope["path"]
        if path in _PROBES:
            return None
        if not self._access.allows_host(request.headers.get("host", "")):
            error = "this server does not answer to the name in the Host header; give it with --allow-host"
            return JSONResponse({"error": error}, 400)
        if _PUBLIC.fullmatch(path) or self._access.admits(request):
            return None
        return unauthorized()


def unauthorized() -> Response:
    error = "send this server's KRESERVOIR_WEB_TOKEN in the header `Authorization: Bearer TOKEN`"
    return JSONResponse({"error": error}, 401, {"WWW-Authenticate": "Bearer"})


def _matches(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(), secret.encode())


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
