"""The routes under /api. Each one calls the same code as the corresponding command."""

import io
import re
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import closing
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated, Any

import msgspec
from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from msgspec.structs import replace
from pydantic import BaseModel, Field

from kreservoir.core.estimate.comparison import compare
from kreservoir.core.estimate.profile import profile
from kreservoir.core.estimate.question import Question, answers
from kreservoir.core.fields import connect
from kreservoir.core.fields.source import Source
from kreservoir.core.formats.message import json_members
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.store.snapshot_index import KeySummary, SnapshotSummary
from kreservoir.edges.store.spill import SpillFile
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import write_records
from kreservoir.edges.text.table import label_of
from kreservoir.edges.web import parameters
from kreservoir.edges.web.limits import RequestBudget, RequestRefused, WorkerSlots
from kreservoir.edges.web.parameters import blame_parameter
from kreservoir.edges.web.query import Cursor, SnapshotQuery, describe_missing_key, numbered, write_page
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples

_JSON = "application/json"
_DOWNLOADS = {"jsonl": "application/x-ndjson", "csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
_CHUNK_BYTES = 128 << 10

# A snapshot takes this many times its JSON size in memory, when parsed as records and when split into fields.
_RECORDS_GROWTH, _FIELDS_GROWTH = 6, 16


class Page(BaseModel):
    items: list[dict[str, Any]]
    next: str | None = Field(description="the `cursor` of the next page; null on the last")
    warnings: list[str] = Field([], description="why the answer may not be what was meant; absent if none")


class Error(BaseModel):
    error: str
    parameter: str | None = Field(None, description="the parameter at fault, if any")


def routes(
    served: ServedSamplers, memory_bytes: int, request_s: float, parse_time: Callable[[str], int]
) -> APIRouter:
    api = APIRouter(
        prefix="/api", responses={status: {"model": Error} for status in (400, 401, 404, 422, 503)}
    )
    needs_worker = [Depends(WorkerSlots(), scope="function")]

    def query_for(request: parameters.SelectionParameters, growth: int = _RECORDS_GROWTH) -> SnapshotQuery:
        budget = RequestBudget(memory_bytes, growth, request_s)
        return SnapshotQuery(served.choose(request.sampler), request, budget, parse_time)

    def repeated_parameters(request: Request) -> list[str]:
        times = Counter(name for name, _ in request.query_params.multi_items() if name != "where")
        repeated = "`{}` takes one value but was given {} times, so only the last is used"
        return [repeated.format(name, n) for name, n in times.items() if n > 1]

    def request_warnings(request: Request) -> list[str]:
        samples = served.choose(request.query_params.get("sampler") or None)
        loading = "the server is still loading the output topic, so snapshots may be missing or outdated"
        return repeated_parameters(request) + [loading] * samples.loading

    Warnings = Annotated[list[str], Depends(request_warnings)]

    @api.get("/status")
    def status(sampler: parameters.SamplerName = None) -> dict[str, Any]:
        """The progress of loading, whether the brokers answer, and when the newest snapshot was published.

        Without `sampler`, the answer covers all the samplers together.
        """
        chosen = [served.choose(sampler)] if sampler else served.samplers
        return _status(chosen) | {"lists_samplers": served.is_list, "now": int(time.time() * 1000)}

    @api.get("/samplers", response_model=Page)
    def samplers(query: Annotated[parameters.SamplersParameters, Query()], request: Request) -> Response:
        """The samplers that are served, by name, each with its status."""
        text = query.search.lower()
        items = (
            {"name": each.name, "output_topic": each.output_topic, **_state(each)}
            for each in served.samplers
            if any(text in (name or "").lower() for name in (each.name, each.output_topic))
        )
        page = numbered(items, Cursor.parse(query.cursor))
        return _spooled(lambda out: write_page(page, query.limit, repeated_parameters(request), out))

    @api.get("/keys", response_model=Page)
    def keys(query: Annotated[parameters.KeysParameters, Query()], warnings: Warnings) -> Response:
        """The keys, the busiest first. With windows, `seen` covers all those that the topic still holds."""
        samples, skip = served.choose(query.sampler), Cursor.parse(query.cursor).skip
        found = samples.index.keys(query.search, query.sort, query.limit + 1, skip)
        seen = samples.totals().seen
        items = ({**_as_item(row), "share": row.seen / max(seen, row.seen, 1)} for row in found)
        places = ((Cursor(skip=place), msgspec.json.encode(item)) for place, item in enumerate(items, skip))
        return _spooled(lambda out: write_page(places, query.limit, warnings, out))

    @api.get("/windows", response_model=Page)
    def windows(query: Annotated[parameters.WindowsParameters, Query()], warnings: Warnings) -> Response:
        """A summary of each of a key's snapshots, without its records, the newest window first."""
        samples, start = served.choose(query.sampler), Cursor.parse(query.cursor)
        newest = deque(samples.index.summaries(query.keys(query.key)), start.skip + query.limit + 1)
        if not (newest or query.exact):  # The page polls this route with an exact label, and needs no hint.
            warnings.append(describe_missing_key(samples.index, query.key, query.keys(query.key) or ()))
        items = map(_as_item, reversed(newest))
        return _spooled(lambda out: write_page(numbered(items, start), query.limit, warnings, out))

    @api.get("/snapshots", response_model=Page, dependencies=needs_worker)
    def snapshots(query: Annotated[parameters.SnapshotsParameters, Query()], warnings: Warnings) -> Response:
        """The latest snapshots by key and window, each as `kreservoir show` prints it."""
        chosen = query_for(query)
        warnings += chosen.warnings() if query.cursor is None else ()
        items = chosen.paged(
            Cursor.parse(query.cursor),
            lambda each: [msgspec.Raw((_decoded(each) if query.decode else each).to_json())],
        )
        return _spooled(lambda out: write_page(items, query.limit, warnings, out))

    @api.get("/estimate", response_model=Page, dependencies=needs_worker)
    def estimate(query: Annotated[parameters.EstimateParameters, Query()], warnings: Warnings) -> Response:
        """Estimates with their confidence intervals, each as `kreservoir estimate` prints it."""
        chosen, start = query_for(query), Cursor.parse(query.cursor)
        question = _question(query, chosen.budget)
        warnings += chosen.warnings() if query.cursor is None else ()
        if query.total:
            with closing(SpillFile()) as spill:
                totals = answers(question, chosen.snapshots(filtered=False), total=True, spill=spill)
                lines = chosen.budget.timed(each.as_dict() for each in totals)
                return _spooled(lambda out: write_page(numbered(lines, start), query.limit, warnings, out))
        items = chosen.paged(
            start,
            lambda one: (each.as_dict() for each in answers(question, [one])),
            filtered=False,
        )
        return _spooled(lambda out: write_page(items, query.limit, warnings, out))

    @api.get("/profile", dependencies=needs_worker)
    def fields(query: Annotated[parameters.ProfileParameters, Query()], warnings: Warnings) -> Response:
        """For each field of one sample: how often it is present, its types, and its values or a histogram."""
        chosen = query_for(query, _FIELDS_GROWTH)
        snapshot = chosen.one(query.key, query.window, query.merge, "key")
        warnings += chosen.warnings() if query.merge else ()
        return _with_warnings(profile(snapshot, query.confidence), warnings)

    @api.get("/compare", dependencies=needs_worker)
    def differences(query: Annotated[parameters.CompareParameters, Query()], warnings: Warnings) -> Response:
        """The fields of two samples, ordered by how certain it is that they differ."""
        if query.with_key is None and query.with_window is None:
            problem = "name the other sample: a key in `with`, or a window's start in `with_window`"
            raise RequestRefused(problem, "with")
        chosen = query_for(query, 2 * _FIELDS_GROWTH)
        first = chosen.one(query.key, query.window, query.merge, "key")
        window = query.with_window
        if window is None and first.window and not query.merge:
            window = first.window.start
        second = chosen.one(query.with_key or query.key, window, query.merge and window is None, "with")
        warnings += chosen.warnings() if query.merge else ()
        return _with_warnings(compare(first, second, query.confidence), warnings)

    @api.get("/download", response_class=Response, dependencies=needs_worker)
    def download(query: Annotated[parameters.DownloadParameters, Query()], warnings: Warnings) -> Response:
        """A row for each sampled record, as `kreservoir show --records` writes it in that format."""
        with blame_parameter("format"):
            format = export_format(query.format.removesuffix("l"))
        chosen = query_for(query, _FIELDS_GROWTH)

        def write(out: IO[bytes]) -> None:
            text = io.TextIOWrapper(out, "utf-8", newline="")
            write_records(chosen.snapshots(), format, text)
            text.detach()

        response = _spooled(write, _DOWNLOADS[query.format])
        name = re.sub(r"[^A-Za-z0-9._-]+", "_", "-".join(filter(None, [chosen.sampler, query.key])))
        filename = f"{name[:100] or 'samples'}.{query.format}"
        response.headers["Content-Disposition"] = f'attachment; filename="{filename}"'
        for warning in (*warnings, *chosen.warnings()):
            # A warning may name keys, and a header holds only printable ASCII.
            response.headers.append("Kreservoir-Warning", warning.encode("unicode_escape").decode())
        return response

    return api


def _state(samples: ServedSamples) -> dict[str, Any]:
    # `loading` is read first, so that totals from before the end of loading are never reported as final.
    loading = samples.loading
    return {
        "loading": loading,
        "progress": samples.progress if loading else 1,
        "problem": samples.problem,
        **samples.totals()._asdict(),
        "published_at": samples.index.published_at,
    }


def _status(samplers: list[ServedSamples]) -> dict[str, Any]:
    versions = [(each.name, each.version) for each in samplers]
    states = list(map(_state, samplers))

    def known(member: str) -> list[Any]:
        return [state[member] for state in states if state[member] is not None]

    progress = sum(known("progress")) / len(states) if known("progress") else None
    return {
        "sampler": samplers[0].name if len(samplers) == 1 else None,
        "samplers": len(samplers),
        "unreadable": len(known("problem")),
        # A sampler that cannot be read must not keep all the others from counting as loaded.
        "loading": any(each["loading"] and (len(states) == 1 or not each["problem"]) for each in states),
        "progress": 1 if progress == 1 else progress,  # Once loaded, JSON has 1 rather than 1.0.
        "messages": sum({each.output_topic: each.messages for each in samplers}.values()),
        "connected": not known("problem"),
        "problem": next(iter(known("problem")), None),
        "keys": sum(known("keys")),
        "seen": sum(known("seen")),
        "published_at": max(known("published_at"), default=None),
        "version": f"{zlib.crc32(repr((versions, known('seen'), known('problem'))).encode()):x}",
    }


def _decoded(snapshot: Snapshot) -> Snapshot:
    records = (
        replace(it, raw_value=msgspec.Raw(connect.decode(bytes(it.raw_value)))) for it in snapshot.records
    )
    return replace(snapshot, records=tuple(records))


def _as_item(summary: KeySummary | SnapshotSummary) -> dict[str, Any]:
    return {**summary._asdict(), **json_members("key", summary.key), "label": label_of(summary.key)}


def _question(query: parameters.EstimateParameters, budget: RequestBudget) -> Question:
    for name, text in (("source", query.source), ("by", query.by)):
        with blame_parameter(name):
            if text is not None:
                budget.add_patterns(Source.parse(text), name)
    with blame_parameter("stat"):
        return Question.parse(query.stat, query.source, query.where, query.confidence, by=query.by)


def _with_warnings(answer: object, warnings: list[str]) -> Response:
    members = msgspec.to_builtins(answer) | ({"warnings": warnings} if warnings else {})
    return _spooled(lambda out: out.write(msgspec.json.encode(members)))


def _spooled(write: Callable[[IO[bytes]], object], media_type: str = _JSON) -> Response:
    """Spool the body first, so that an error gets its HTTP status and a slow client holds only a file."""
    spool = SpooledTemporaryFile(_CHUNK_BYTES)  # noqa: SIM115 - the response closes it
    try:
        write(spool)
    except BaseException:
        spool.close()
        raise

    def chunks() -> Iterator[bytes]:
        with spool:
            spool.seek(0)
            yield from iter(lambda: spool.read(_CHUNK_BYTES), b"")

    return StreamingResponse(chunks(), headers={"Content-Length": str(spool.tell())}, media_type=media_type)
