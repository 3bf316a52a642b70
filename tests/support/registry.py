"""Schema registries on loopback: Apicurio's own, a small fake, and stand-ins with other registries' rules."""

import base64
import fcntl
import json
import os
import re
import shutil
import ssl
import subprocess
import tarfile
import threading
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

import trustme
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from tests.support.broker import QUICK_JVM, ROOT, Unavailable, free_port
from tests.support.waiting import wait_for

NEWEST, OLDEST = "3.3.3", "2.3.1.Final"
_NEEDS = {NEWEST: (21, "v7"), OLDEST: (11, "v6")}
"""For each version of Apicurio, the oldest Java that runs it, and its newest stable compatible API."""

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _java(at_least: int) -> Path:
    """Find a Java that is new enough, which need not be the one on the PATH."""
    on_path = Path(shutil.which("java") or "java").resolve().parents[1]
    for home in (on_path, Path(os.environ.get("JAVA_HOME", "")), *sorted(Path("/usr/lib/jvm").glob("*"))):
        release = (home / "release").read_text() if (home / "release").is_file() else ""
        if (found := re.search(r'JAVA_VERSION="(\d+)', release)) and int(found[1]) >= at_least:
            return home / "bin" / "java"
    raise Unavailable(f"this schema registry needs Java {at_least} or later. Set JAVA_HOME to one.")


def _runner(version: str) -> Path:
    home = ROOT / ".cache" / f"apicurio-{version}"
    if not (home.exists() or shutil.which("mvn")):
        raise Unavailable("fetching a schema registry needs Maven")
    home.parent.mkdir(exist_ok=True)
    with (home.parent / "apicurio.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not home.exists():
            partial = home.parent / "apicurio.partial"
            partial.mkdir(exist_ok=True)
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{version}:tar.gz:all"
            fetch = ["mvn", "--batch-mode", "--quiet", "dependency:copy", artifact, "-DoutputDirectory=."]
            subprocess.run(fetch, cwd=partial, check=True)
            (archive,) = partial.glob("*.tar.gz")
            with tarfile.open(archive) as tar:
                tar.extractall(partial, filter="data")
            archive.unlink()
            partial.rename(home)
    return next(home.glob("*run*.jar"))


@contextmanager
def apicurio(directory: Path, version: str = NEWEST) -> Iterator[str]:
    """Run an empty registry, and yield the URL of its Confluent-compatible API."""
    java_version, api = _NEEDS[version]
    java, runner, port = _java(java_version), _runner(version), free_port()
    url = f"http://127.0.0.1:{port}/apis/ccompat/{api}"
    options = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    options += ["-Dquarkus.management.host=127.0.0.1", "-Dquarkus.management.port=0"]
    log = directory / "apicurio.log"
    with log.open("wb") as output:
        command = [java, *QUICK_JVM, *options, "-jar", runner]
        process = subprocess.Popen(
            command, cwd=directory, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )

    def answers() -> bool:
        assert process.poll() is None, f"the registry exited:\n{log.read_text()[-4000:]}"
        try:
            with _HTTP.open(f"{url}/subjects", timeout=10):
                return True
        except OSError:
            return False

    try:
        wait_for(answers, f"the registry to start (see {log})", timeout_s=240)
        yield url
    finally:
        process.kill()
        process.wait()


def _get(url: str) -> tuple[int, bytes]:
    try:
        response = _HTTP.open(url, timeout=60)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read()


def certified(directory: Path, *, mutual: bool = False) -> ssl.SSLContext:
    """A server's context. It writes ca.pem, and client.pem with a client's key and certificate."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(directory / "ca.pem")
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(directory / "client.pem")
    if mutual:
        authority.configure_trust(context)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


class FakeRegistry:
    """The part of Confluent's API that serializers and readers use. Use it as a context manager.

    While `outage` is a status and a body, that is the answer to everything. With `upstream` it holds no
    schemas, and only puts its login, TLS and outages in front of that registry.
    """

    def __init__(self, *, login: str | None = None, tls: ssl.SSLContext | None = None, upstream: str = ""):
        self._upstream = upstream
        self.outage: tuple[int, bytes] | None = None
        self.requests: list[str] = []
        self._login = login and f"Basic {base64.b64encode(login.encode()).decode()}"
        self._schemas: list[dict] = []
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> "FakeRegistry":
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def add(self, subject: str, schema: str, schemaType: str = "AVRO", references=(), **_: object) -> dict:
        entry = {
            "subject": subject,
            "schema": schema,
            "schemaType": schemaType,
            "references": list(references),
        }
        if found := next((it for it in self._schemas if entry.items() <= it.items()), None):
            return found
        version = 1 + sum(it["subject"] == subject for it in self._schemas)
        self._schemas.append(
            entry | {"id": len(self._schemas) + 1, "guid": str(uuid.uuid4()), "version": version}
        )
        return self._schemas[-1]

    def answer(self, path: str, login: str | None, posted: dict | None) -> tuple[int, bytes]:
        self.requests.append(path)
        if self.outage:
            return self.outage
        if self._login and login != self._login:
            return 401, b'{"error_code":401,"message":"Unauthorized"}'
        if self._upstream:
            return _get(self._upstream + path)
        steps = [unquote(step) for step in urlsplit(path).path.strip("/").split("/")]
        return self._look_up(steps, dict(parse_qsl(urlsplit(path).query)), posted)

    def _look_up(self, steps: list[str], query: dict[str, str], posted: dict | None) -> tuple[int, bytes]:
        match steps:
            case ["subjects", subject, *_] if posted:
                return 200, json.dumps(self.add(subject, **posted)).encode()
            case ["subjects", subject, "versions", version]:
                known = [it["version"] for it in self._schemas if it["subject"] == subject]
                number = max(known, default=0) if version == "latest" else int(version)
                wanted, code = {"subject": subject, "version": number}, 40402 if known else 40401
            case ["schemas", "ids", number, "versions"]:
                versions = [it for it in self._schemas if it["id"] == int(number)]
                if versions:
                    return 200, json.dumps(versions).encode()
                wanted, code = {"id": int(number)}, 40403
            case ["schemas", "ids", number]:
                wanted, code = {"id": int(number)}, 40403
                subject = query.get("subject", "")
                for it in self._schemas:
                    if it["id"] == int(number) and it["subject"].rpartition(":")[2] == subject:
                        wanted |= {"subject": it["subject"]}
            case ["schemas", "guids", guid]:
                wanted, code = {"guid": guid}, 40403
            case _:
                return 404, b'{"error_code":404,"message":"HTTP 404 Not Found"}'
        found = next((it for it in self._schemas if wanted.items() <= it.items()), None)
        return 200 if found else 404, json.dumps(
            found or {"error_code": code, "message": "Not found"}
        ).encode()


class Apicurio3(FakeRegistry):
    """Apicurio from 3.1.1 on, whose SchemaFormatService.java has these rules for `format=serialized`.

    Its URL lacks Apicurio's path, as it may behind a proxy, so that a client cannot tell who is answering.
    """

    def _look_up(self, steps, query, posted):
        status, body = super()._look_up(steps, query, posted)
        if status != 200 or query.get("format") != "serialized":
            return status, body
        found = json.loads(body)
        if found["schemaType"] == "AVRO":
            return 400, b""
        if found["schemaType"] == "PROTOBUF":
            if "message" not in found["schema"]:  # It parses even a descriptor as text.
                return 500, b'{"error_code":0,"message":"Syntax error"}'
            found["schema"] = "\n\x01P\x22\ufffd\x01"  # The descriptor's bytes, decoded as UTF-8.
        return 200, json.dumps(found).encode()


class Karapace(FakeRegistry):
    """Karapace 6 with access control, after its api/controller.py and api/routers/subjects.py.

    The account may read the subjects that match the regular expression `readable`. To that account, all the
    others do not exist. With `format=serialized`, a descriptor names a map's type as the text does.
    """

    readable = ".*"

    def _look_up(self, steps, query, posted):
        allowed = [it for it in self._schemas if re.match(self.readable, it["subject"])]
        match steps:
            case ["subjects", subject, *_] if not posted and not re.match(self.readable, subject):
                return 404, b'{"error_code":40401,"message":"Subject not found."}'
            case ["schemas", "ids", number, "versions"]:
                return 200, json.dumps([it for it in allowed if it["id"] == int(number)]).encode()
            case ["schemas", "ids", number] if all(it["id"] != int(number) for it in allowed):
                return 404, b'{"error_code":40403,"message":"Schema not found"}'
            case ["schemas", "guids", _]:
                return 404, b'"Not Found"'
        status, body = super()._look_up(steps, query, posted)
        if query.get("format") == "serialized" and (kind := re.search(rb"map<.*?>", body)):
            field = {"name": "map", "number": 1, "type_name": kind[0]}
            file = FileDescriptorProto(message_type=[{"name": "M", "field": [field]}]).SerializeToString()
            body = json.dumps(json.loads(body) | {"schema": base64.b64encode(file).decode()}).encode()
        return status, body


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        posted = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        posted = b"" if posted.startswith(b"grant_type") else posted
        request = (self.path, self.headers["Authorization"], json.loads(posted or "null"))
        status, body = self.server.registry.answer(*request)
        self.send_response(status)
        if 300 <= status < 400:
            self.send_header("Location", "/login")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_: object) -> None:
        pass
