import time

import pytest

from kreservoir.core.errors import BadSettings
from kreservoir.edges.web.guard import SESSION_S, Access
from tests.support.snapshots import messages

BEARER = {"Authorization": "Bearer right"}


@pytest.fixture
def client(serve):
    return serve(messages(), access=Access("right", hosts=("samples.example", "*.corp.example")))


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "kafka.example"])
def test_off_loopback_it_needs_a_token_or_a_proxy(host):
    with pytest.raises(BadSettings, match=r"KRESERVOIR_WEB_TOKEN.*--proxy-login"):
        Access().check(host)
    Access("a-token-that-is-long").check(host)
    Access(proxy_login=True).check(host)


def test_every_route_that_holds_samples_needs_the_token(client):
    routes = set(client.get("/openapi.json").json()["paths"]) - {"/api/session"}
    assert {"/api/keys", "/api/snapshots", "/api/estimate"} < routes
    for route in (*routes, "/metrics"):
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": b"Bearer \xff"}):
            assert client.get(route, headers=headers).status_code == 401
        assert client.get(route, headers=BEARER).status_code in (200, 422)


def test_the_token_buys_a_strict_cookie_that_does_not_hold_it_and_that_ends(client, monkeypatch):
    assert client.post("/api/session", headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert client.get("/api/session").json() == {"signed_in": False}
    cookie = client.post("/api/session", headers=BEARER).headers["set-cookie"]
    assert {"HttpOnly", "SameSite=strict"} <= set(cookie.split("; "))
    assert "right" not in cookie
    assert client.get("/api/keys").status_code == 200

    client.cookies.clear()
    sent = cookie.partition(";")[0]
    assert client.get("/api/keys", headers={"Cookie": sent}).status_code == 200
    assert client.get("/api/keys", headers={"Cookie": sent.replace("=", "=9")}).status_code == 401
    later = time.time() + SESSION_S + 1
    monkeypatch.setattr(time, "time", lambda: later)
    assert client.get("/api/keys", headers={"Cookie": sent}).status_code == 401


def test_behind_https_the_cookie_is_secure(client):
    assert (
        "Secure"
        in client.post("/api/session", headers=BEARER | {"X-Forwarded-Proto": "https"}).headers["set-cookie"]
    )


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *(
            (host, 200)
            for host in ("localhost", "127.0.0.1:1", "[::1]:80", "Samples.Example.", "a.corp.example")
        ),
        *(
            (host, 400)
            for host in ("other.example", "localhost.other.example", "corp.example", "a@localhost", "")
        ),
    ],
)
def test_only_known_names_are_answered_except_by_the_probes(client, host, status):
    assert client.get("/api/keys", headers=BEARER | {"Host": host}).status_code == status
    assert client.get("/readyz", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize("path", ["/", "/page/app.js", "/api/keys", "/nothing"])
def test_every_answer_has_the_policy_and_no_cors(client, path):
    headers = client.get(path, headers={"Origin": "http://other.example"}).headers
    assert "script-src 'self';" in headers["content-security-policy"]
    assert not [name for name in headers if name.startswith("access-control")]


def test_the_pages_folder_is_all_that_is_served_from_disk(client):
    assert client.get("/page/%2e%2e/guard.py").status_code == 404
