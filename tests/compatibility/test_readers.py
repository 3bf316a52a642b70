"""The release of format 2 and the current code read the same sampler: by command, over HTTP, and in Python.

The current code may add members, but must keep every one that the release gave, with the same value.
"""

import csv
import io
import json
import subprocess
from contextlib import ExitStack, contextmanager

import httpx
import pyarrow.parquet
import pytest

from tests.compatibility.comparison import (
    allowed,
    demanded,
    in_parallel,
    json_lines,
    leaves,
    series,
    subschemas,
)
from tests.e2e.sampler import Sampler, as_json
from tests.support.broker import free_port
from tests.support.kafka import unique
from tests.support.oracle import Rules
from tests.support.process import environment, kreservoir
from tests.support.record import Record
from tests.support.release import CURRENT, release
from tests.support.waiting import PATIENCE_S, wait_for

T0 = 1_700_000_040_000
MINUTE = 60_000
TOKEN = "0123456789abcdef" * 2


def requests(minute):
    """Key a is fast and key b is slow, so that a comparison finds something."""
    usual = [
        Record(key, as_json(ms=slowness * (n + 1), zone=f"z{n % 3}", tags=[key.decode()]), (("via", b"web"),))
        for key, slowness, count in ((b"a", 1, 100), (b"b", 50, 150))
        for n in range(count)
    ]
    odd = [Record(None, b"text"), Record(b"\xff", b"\xfe"), Record(b"long", b"x" * 5000)]
    return [record._replace(timestamp=T0 + minute * MINUTE) for record in usual + odd]


@pytest.fixture(scope="module")
def versions():
    return release(2), CURRENT


@pytest.fixture(scope="module")
def stored(kafka, tmp_path_factory):
    """A stopped sampler of the release, with two final windows and an open one for each key."""
    rules = Rules(unique("s"), size=30, seed="same", window=MINUTE, weight_by="bytes", max_record_bytes=1024)
    sampler = Sampler(kafka, rules, [kafka.create_topic(partitions=1)], tmp_path_factory.mktemp("stored"))
    sampler.feed(requests(0) + requests(1) + requests(5))
    sampler.run_to_end(command=release(2).command)
    (sampler.directory / "saved.jsonl").write_text(sampler.command("show", command=release(2).command).stdout)
    (sampler.directory / "rows.csv").write_text(
        "zone;ms\n" + "".join(f"é{n % 2};{n},5\n" for n in range(50)), encoding="cp1252"
    )
    return sampler


def parse(content, format):
    """The rows as JSON objects. Those of Parquet follow one that gives the type of each column."""
    if format == "parquet":
        table = pyarrow.parquet.read_table(io.BytesIO(content))
        types = {field.name: str(field.type) for field in table.schema}
        return [types, *json.loads(json.dumps(table.to_pylist(), default=str))]
    if format == "csv":
        return list(csv.DictReader(io.StringIO(content.decode())))
    return json_lines(content.decode())


def assert_nothing_is_lost(promised, current, varying=()):
    assert promised
    assert not leaves(promised, varying) - leaves(current, varying)
    if isinstance(promised, list):
        assert len(current) == len(promised)


@pytest.mark.parametrize(
    "line",
    [
        "show {sampler}",
        "show {sampler} b --merge --until 2023-11-14T22:16:00Z --where value:zone=z1",
        "show {sampler} --records --sort seen --limit 40 --since 2023-11-14T22:16:00Z",
        "estimate {sampler} p99 value:ms",
        "estimate {sampler} mean value:ms --by value:zone --total --confidence 0.8",
        "estimate --from saved.jsonl share --where value:ms>50 --key a --merge --format csv",
        "list {sampler}",
        "list {sampler} --format csv",
        "sample -b {brokers} -t {topic} --size 3 --window 1m --since 2023-11-14T22:15:00Z",
        "sample rows.csv --key-by value:zone --size 3 --encoding cp1252 --decimal comma --file-format csv",
    ],
)
def test_a_command_prints_all_that_it_printed(versions, stored, line):
    brokers = stored.kafka.bootstrap
    args = line.format(sampler=f"-b {brokers} --name {stored.name}", brokers=brokers, topic=stored.topic)
    printed = in_parallel(
        lambda version: kreservoir(*args.split(), command=version.command, cwd=stored.directory), versions
    )
    format = "csv" if "--format csv" in line else "jsonl"
    varying = {"generation", "published_at", "timestamp"} if line.startswith("sample") else ()
    assert_nothing_is_lost(*(parse(each.stdout.encode(), format) for each in printed), varying)


def test_show_writes_the_same_parquet_file(versions, stored, tmp_path):
    files = tmp_path / "released.parquet", tmp_path / "current.parquet"
    in_parallel(lambda it, file: stored.command("show", "-o", file, command=it.command), versions, files)
    assert_nothing_is_lost(*(parse(file.read_bytes(), "parquet") for file in files))


def test_check_reports_the_same_subjects_and_statuses(versions, stored):
    def findings(version):
        printed = kreservoir("check", *stored.flags, "--redact=value:zone", command=version.command).stdout
        return leaves({(each["subject"], each["status"]): each for each in json_lines(printed)})

    promised, current = in_parallel(findings, versions)
    assert (("masked record", "ok"), "detail", "str") in promised
    assert not promised - current


def test_a_log_line_keeps_its_members(versions):
    lines = [json.loads(kreservoir("run", command=it.command, status=2).stderr) for it in versions]
    assert_nothing_is_lost(*lines, varying={"time"})


@contextmanager
def running(version, *args, env=None, stdout=subprocess.DEVNULL):
    """A command that goes on until SIGTERM, which must end it with status 0."""
    argv = [*version.command, *map(str, args)]
    with subprocess.Popen(argv, env=environment(env), stdin=subprocess.DEVNULL, stdout=stdout) as process:
        try:
            yield process
            process.terminate()
            assert process.wait(PATIENCE_S) == 0
        finally:
            process.kill()


def test_tail_prints_all_that_it_printed(versions, stored, tmp_path):
    def tail(version, file):
        args = ("tail", "-b", stored.kafka.bootstrap, "--name", stored.name, "a")
        with file.open("wb") as out, running(version, *args, stdout=out):
            wait_for(lambda: file.read_text().count("\n") == 3, "three windows")
        return json_lines(file.read_text())

    assert_nothing_is_lost(*in_parallel(tail, versions, [tmp_path / "released", tmp_path / "current"]))


SUBSCRIBER = """
import sys, kreservoir
brokers, name = sys.argv[1:]
options = dict(keys=["a", None], config={"client.id": "mine"}, output_topic=f"{name}.samples")
followed = kreservoir.subscribe(brokers, name, history=True, timeout=60, **options)
windows = kreservoir.latest(brokers, name, keys=["b"])
first = sorted((next(followed) for _ in range(6)), key=lambda each: (each.key or "", each.window))
followed.close()
for snapshot in [*first, *windows, kreservoir.merge(windows[:2])]:
    assert type(snapshot) is kreservoir.Snapshot
    print(snapshot.to_json().decode())
"""


def test_a_subscriber_in_python_gets_all_that_it_got(versions, stored):
    def subscribe(version):
        script = (*version.python, "-c", SUBSCRIBER)
        return json_lines(kreservoir(stored.kafka.bootstrap, stored.name, command=script).stdout)

    assert_nothing_is_lost(*in_parallel(subscribe, versions))


@pytest.fixture(scope="module")
def servers(versions, stored):
    """A client of each version's `serve`, which takes its own settings from variables and a file."""
    config, token = stored.directory / "serve.toml", stored.directory / "token"
    gauges = ["slow=p50 value:ms", "first=share where value:zone=z0"]
    config.write_text(f"gauge = {json.dumps(gauges)}\ntop_keys = 2\nproxy_login = false\n")
    token.write_text(TOKEN)
    env = {"KRESERVOIR_WEB_TOKEN_FILE": str(token), "KRESERVOIR_ALLOW_HOST": "samples.test"}
    args = ("serve", "-b", stored.kafka.bootstrap, "--name", stored.name, "--config", config)

    def has_loaded(client):
        try:
            return not client.get("/api/status").json()["loading"]
        except httpx.ConnectError:
            return False

    with ExitStack() as stack:
        clients = []
        for version in versions:
            address = f"127.0.0.1:{free_port()}"
            stack.enter_context(running(version, *args, "--listen", address, env=env))
            headers = {"Authorization": f"Bearer {TOKEN}", "Host": "samples.test"}
            client = httpx.Client(
                base_url=f"http://{address}", headers=headers, trust_env=False, timeout=PATIENCE_S
            )
            clients.append(stack.enter_context(client))
        wait_for(lambda: all(map(has_loaded, clients)), "both servers to load")
        yield clients


REQUESTS = {
    "/api/status": 200,
    "/api/session": 200,
    "/api/keys": 200,
    "/api/keys?search=O&sort=key": 200,
    "/api/windows?key=a": 200,
    "/api/windows?key=base64:/w==&exact=true": 200,
    "/api/snapshots": 200,
    f"/api/snapshots?key=b&until={T0 + 2 * MINUTE}&merge=true&where=value:zone=z1": 200,
    f"/api/snapshots?key=null&since={T0 + 2 * MINUTE}": 200,
    "/api/estimate?stat=p99&source=value:ms": 200,
    f"/api/estimate?stat=share&where=value:ms>50&by=value:zone&total=true&confidence=0.8&window={T0}": 200,
    "/api/profile?key=a": 200,
    f"/api/profile?key=long&window={T0}": 200,
    "/api/compare?key=a&with=b": 200,
    f"/api/compare?key=a&with_window={T0}": 200,
    "/api/compare?key=a": 400,
    "/api/snapshots?where=nonsense": 400,
    "/api/profile?key=absent": 404,
    "/api/nonsense": 404,
    "/api/keys?limit=0": 422,
    "/api/keys?nonsense=1": 422,
}


@pytest.mark.parametrize(("url", "status"), REQUESTS.items())
def test_a_route_answers_with_all_that_it_answered(servers, url, status):
    promised, current = (server.get(url) for server in servers)
    assert promised.status_code == current.status_code == status
    varying = {"now", "version"} if url == "/api/status" else ()
    assert_nothing_is_lost(promised.json(), current.json(), varying)


@pytest.mark.parametrize("url", ["/api/keys?limit=2", "/api/snapshots?limit=2"])
def test_a_cursor_from_the_release_leads_to_the_same_page(servers, url):
    url = httpx.URL(url).copy_add_param("cursor", servers[0].get(url).json()["next"])
    promised, current = (server.get(url).json() for server in servers)
    assert len(promised["items"]) == 2
    assert_nothing_is_lost(promised, current)


@pytest.mark.parametrize("format", ["jsonl", "csv", "parquet"])
def test_a_download_keeps_its_name_type_and_rows(servers, format):
    promised, current = (server.get(f"/api/download?key=a&format={format}") for server in servers)
    for header in ("Content-Type", "Content-Disposition"):
        assert current.headers[header] == promised.headers[header]
    assert_nothing_is_lost(parse(promised.content, format), parse(current.content, format))


def test_the_same_paths_are_public_and_a_cookie_from_the_release_opens_the_rest(servers):
    old, new = servers
    signed_in = old.post("/api/session")
    assert_nothing_is_lost(signed_in.json(), new.post("/api/session").json())
    cookie = signed_in.headers["Set-Cookie"].partition(";")[0]
    public = dict.fromkeys(["/", "/healthz", "/readyz", "/openapi.json", "/api/session"], 200)
    for path, status in (public | {"/metrics": 401, "/api/keys": 401}).items():
        url = new.base_url.join(path)
        assert httpx.get(url, trust_env=False).status_code == status
        assert httpx.get(url, headers={"Cookie": cookie}, trust_env=False).status_code == 200


def described(document):
    """The subschemas of each route's parameters and answers. A route's parameters count as its members."""
    parts = []
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            parameters = route.get("parameters", [])
            query = {
                "properties": {each["name"]: each["schema"] for each in parameters},
                "required": [each["name"] for each in parameters if each["required"]],
            }
            parts += subschemas(query, document, f"{method} {path}")
            for status, answer in route["responses"].items():
                schema = answer.get("content", {}).get("application/json", {}).get("schema", {})
                parts += subschemas(schema, document, f"{method} {path} {status}")
    return parts


def test_the_openapi_document_keeps_its_routes_parameters_and_members(servers):
    documents = [server.get("/openapi.json").json() for server in servers]
    assert documents[0]["paths"].keys() <= {url.partition("?")[0] for url in REQUESTS} | {"/api/download"}
    old, new = map(described, documents)
    assert {"get /api/keys.limit defaults to 100", "get /api/keys 422.parameter"} <= allowed(old)
    assert not allowed(old) - allowed(new)
    assert demanded(new, dict(old)) == demanded(old, dict(old))


def test_serve_keeps_its_metrics(servers):
    def scrape(server):
        """The first scrape only starts the work on the figures, if that is slow."""
        wait_for(lambda: 'bound="high"' in server.get("/metrics").text, "the figures")
        return series(server.get("/metrics").text)

    promised, current = map(scrape, servers)
    assert ("kreservoir_estimate", "gauge", "bound=low", "key=b", "name=slow") in promised
    for found in (promised, current):
        assert found.pop(("kreservoir_estimate_age_seconds", "gauge")) > 0
    assert not promised.items() - current.items()
