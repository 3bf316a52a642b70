"""Holds everything a sampler published against the oracle. It works on plain lists, and knows no client."""

import base64
import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tests.support import oracle
from tests.support.oracle import Entry, Reservoir, Rules
from tests.support.record import Record

PROBABILITY_TOLERANCE = 1e-5
"""Relative. With a short half-life a rank is near 1e9, where a float's last digit is 2e-7."""


NUDGE_PART = 2**31 - 1
"""Its tombstone only makes a quiet partition roll."""


class Mismatch(AssertionError):
    """Something was published that is wrong, whatever comes later."""


class Incomplete(AssertionError):
    """What was published is right, but there should be more."""


def audit(
    rules: Rules,
    records: Iterable[Record],
    output: Iterable[Record],
    *,
    partitions: int | None = None,
    excused: Callable[[Record], bool] = lambda record: False,
    may_shrink: Callable[[bytes | None], bool] = lambda key: False,
) -> dict[Reservoir, list[dict]]:
    """Check every snapshot against its own `offsets`, and that the latest ones account for every record.

    `records` is the committed input. `output` is every committed message of the output topic, tombstones
    too, in order within each of its `partitions` (None leaves their placing unchecked). An `excused` record
    may lie outside the latest snapshots, because it was late, deleted unread, or before `--start latest`;
    wherever a snapshot does claim to cover it, it has to be counted like any other. Only a key that
    `may_shrink` may have a smaller size than the sampler.

    Returns each reservoir's snapshots in order, with their parts joined.
    """
    expected = oracle.reservoirs(rules, records)
    history, unfinished = _assemble(rules, output, partitions)
    generations = {snapshot["generation"] for snapshots in history.values() for snapshot in snapshots}
    require(len(generations) <= 1, f"several generations: {generations}")

    for reservoir, snapshots in history.items():
        entries = expected.get(reservoir, [])
        _check_succession(snapshots)
        if not rules.omit_offsets:
            for snapshot, covered in zip(snapshots, _covered(snapshots, entries), strict=True):
                size = min(snapshot["size"], rules.size) if may_shrink(reservoir[0]) else rules.size
                _check_snapshot(replace(rules, size=size), snapshot, covered)
        elif snapshots[-1]["seen"] < len(entries):
            unfinished.append(f"{_name(snapshots[-1])} has not seen all {len(entries)} records")
        else:
            _check_snapshot(rules, snapshots[-1], entries)

    for reservoir, entries in expected.items():
        latest = history[reservoir][-1] if reservoir in history else None
        missing = [
            e.record for e in entries if not ((latest and covers(latest, e.record)) or excused(e.record))
        ]
        if missing:
            problem = f"{reservoir} leaves out {len(missing)} records, such as {_place(missing[0])}"
            require(not (latest and latest["final"]), f"{problem}, and is final")
            unfinished.append(problem)
    if unfinished:
        raise Incomplete(f"{unfinished[0]} (and {len(unfinished) - 1} more)")
    return history


def audit_records_topic(
    history: dict[Reservoir, list[dict]], records: Iterable[Record], written: Iterable[Record]
) -> None:
    """Check that `--records-topic` holds each final window's sample, once and byte for byte."""
    by_place = {_place(record): record for record in records}
    expected = Counter()
    for final in (snapshots[-1] for snapshots in history.values() if snapshots[-1]["final"]):
        for sampled in final["records"]:
            if not sampled.get("truncated"):
                record = by_place[sampled["topic"], sampled["partition"], sampled["offset"]]
                names = ("topic", "partition", "incarnation", "offset", "timestamp")
                origin = {name: sampled[name] for name in names if name in sampled}
                origin["topic"] = sampled["topic"].partition("#")[0]
                origin |= {"window": final["window"]["start"], "probability": float(sampled["probability"])}
                added = tuple((f"kreservoir.{name}", str(value).encode()) for name, value in origin.items())
                expected[record.key, record.value, record.headers + added] += 1

    found = Counter()
    for record in written:
        *headers, (name, probability) = record.headers
        found[record.key, record.value, (*headers, (name, str(float(probability)).encode()))] += 1
    require(not found - expected, f"records that no final window holds: {list(found - expected)[:1]}")
    require(not expected - found, f"sampled records that were not written: {list(expected - found)[:1]}")


def audit_records_order(history: dict[Reservoir, list[dict]], written: Iterable[Record]) -> None:
    """Check that each partition of `--records-topic` has a key's records by window, and then by offset."""
    keys = {
        (it["topic"].partition("#")[0], it["partition"], it.get("incarnation", 0), it["offset"]): key
        for (key, _), snapshots in history.items()
        for it in snapshots[-1]["records"]
    }
    last_window, last_place = {}, {}
    for record in written:
        origin = {name.removeprefix("kreservoir."): value for name, value in record.headers}
        source, window = (origin["topic"].decode(), int(origin["partition"])), int(origin["window"])
        place = int(origin.get("incarnation", 0)), int(origin["offset"])
        key = record.partition, keys[*source, *place]
        run = key, window, source
        require(last_window.get(key, window) <= window, f"a window was written after a later one: {origin}")
        require(last_place.get(run, place) <= place, f"a record was written after a later one: {origin}")
        last_window[key], last_place[run] = window, place


def covers(snapshot: dict, record: Record) -> bool:
    if "offsets" not in snapshot:
        return True
    start, end = snapshot["offsets"].get(record.topic, {}).get(str(record.partition), (0, 0))
    return start <= record.offset < end and not any(
        (topic, partition) == (record.topic, record.partition) and low <= record.offset < high
        for topic, partition, low, high in snapshot["gaps"]
    )


def _covered(snapshots: list[dict], entries: list[Entry]) -> Iterator[Sequence[Entry]]:
    """`covers`, for a whole reservoir at once: a long run has thousands of snapshots and of records."""
    if len(snapshots) * len(entries) < 10_000:
        yield from ([e for e in entries if covers(snapshot, e.record)] for snapshot in snapshots)
        return
    numbers = defaultdict(itertools.count().__next__)
    places = np.array([numbers[e.record.topic, str(e.record.partition)] for e in entries])
    offsets, everything = np.array([e.record.offset for e in entries]), np.fromiter(entries, object)
    for snapshot in snapshots:
        inside = np.zeros(len(entries), bool)
        for place, (start, end) in _ranges(snapshot):
            inside |= (places == numbers[place]) & (start <= offsets) & (offsets < end)
        for topic, partition, start, end in snapshot["gaps"]:
            inside &= (places != numbers[topic, str(partition)]) | (offsets < start) | (end <= offsets)
        yield everything[inside]


def _assemble(
    rules: Rules, output: Iterable[Record], partitions: int | None
) -> tuple[dict[Reservoir, list[dict]], list[str]]:
    """Join parts, and check message keys, partitions and tombstones. Also lists what is half written."""
    history, pending, compacted = defaultdict(list), defaultdict(list), {}
    for message in output:
        members = json.loads(message.key)
        if message.value is None and members.get("part") == NUDGE_PART:
            continue
        key, window = key_bytes(members), members.get("window")
        if partitions:
            home = oracle.java_partition(oracle.message_key(rules.name, key), partitions)
            require(message.partition == home, f"{message.key} is in {message.partition}, not {home}")
        if message.value is None:
            require(compacted.pop(message.key, None), f"a tombstone for nothing: {message.key}")
            continue
        part = _parse(message.value)
        require(key_bytes(part) == key, f"{_name(part)} is under {message.key}")
        proper = oracle.message_key(rules.name, key, (part["window"] or {}).get("start"), part["part"])
        require(message.key == proper, f"the message key is {message.key}, not {proper}")
        compacted[message.key] = True

        parts = pending[key, window]
        require(part["part"] == len(parts), f"{_name(part)}: part {part['part']} is out of order")
        parts.append(part)
        if len(parts) == part["parts"]:
            history[key, window].append(_join(pending.pop((key, window))))

    unfinished = [f"{_name(parts[0])} lacks parts" for parts in pending.values()]
    in_use = {
        oracle.message_key(rules.name, *reservoir, part)
        for reservoir, snapshots in history.items()
        for part in range(snapshots[-1]["parts"])
    }
    if not pending:
        require(in_use <= compacted.keys(), f"tombstoned while in use: {in_use - compacted.keys()}")
        unfinished += [f"{key} is unused and has no tombstone" for key in compacted.keys() - in_use]
    return dict(history), unfinished


def _parse(message: bytes) -> dict:
    """A snapshot in plain values, except that a record's `value` is as `oracle.parse_json` gives it."""
    as_written = oracle.parse_json(message, max_depth=103)
    require(type(as_written) is oracle.Object, f"not a JSON object: {message[:200]}")
    require(b"\n" not in message and b"\r" not in message, f"not one line: {message[:200]}")
    part = json.loads(message, parse_int=lambda digits: int(digits[:100]))
    for sampled, written in zip(part["records"], dict(as_written)["records"], strict=True):
        sampled["value"] = dict(written)["value"]
    return name_incarnations(part)


def name_incarnations(snapshot: dict) -> dict:
    """Call every incarnation as the oracle does, by the rules of the manual."""

    def name(topic, partition):
        newest = snapshot.get("incarnations", {}).get(topic, {}).get(str(partition))
        return f"{topic}#{newest}" if newest else topic.removesuffix("#0")

    for sampled in snapshot["records"]:
        require("#" not in sampled["topic"], f"a record names the topic {sampled['topic']}")
        sampled["topic"] += f"#{sampled['incarnation']}" if "incarnation" in sampled else ""
    renamed = {"gaps": [[name(*gap[:2]), *gap[1:]] for gap in snapshot["gaps"]]}
    for (topic, partition), span in _ranges(snapshot):
        renamed.setdefault("offsets", {}).setdefault(name(topic, partition), {})[partition] = span
    return snapshot | renamed


def _join(parts: list[dict]) -> dict:
    heads = [part | {"part": 0, "records": None} for part in parts]
    require(all(head == heads[0] for head in heads), f"the parts of {_name(parts[0])} disagree")
    return heads[0] | {"records": [sampled for part in parts for sampled in part["records"]]}


def _check_succession(snapshots: list[dict]) -> None:
    sequences = [snapshot["sequence"] for snapshot in snapshots]
    require(sequences == list(range(1, len(snapshots) + 1)), f"{_name(snapshots[-1])}: sequences {sequences}")
    for before, after in itertools.pairwise(snapshots):
        require(not before["final"], f"{_name(after)} follows a final snapshot")
        require(after["final"] or after["seen"] > before["seen"], f"{_name(after)} has seen nothing new")
        require(after["size"] <= before["size"], f"{_name(after)} has grown")
        ranges = dict(_ranges(after))
        for place, (start, end) in _ranges(before):
            now = ranges.get(place, (None, None))
            require(now[0] == start and now[1] >= end, f"{_name(after)}: {place} went to {now}")


def _check_snapshot(rules: Rules, snapshot: dict, entries: Sequence[Entry]) -> None:
    name, window = _name(snapshot), snapshot["window"]
    head = {"version": 1, "sampler": rules.name, "size": rules.size}
    head |= {"window": window and {"start": window["start"], "end": window["start"] + rules.window}}
    head |= {"final": bool(window and snapshot["final"]), **oracle.spell_key(key_bytes(snapshot))}
    for member, value in head.items():
        require(snapshot[member] == value, f"{name}: {member} is {snapshot[member]!r}, not {value!r}")
    key_by = [source for source in rules.key_by if source != "none"]
    # Earlier releases, whose snapshots are audited too, never wrote this member.
    require(snapshot.get("key_by", key_by) == key_by, f"{name}: key_by is {snapshot.get('key_by')!r}")
    require(("offsets" not in snapshot) == rules.omit_offsets, f"{name}: `offsets` defies --omit-offsets")
    require(type(snapshot["published_at"]) is type(snapshot["generation"]) is int, f"{name}: bad times")

    check_sample(rules, snapshot, entries)
    for sampled, entry in zip(snapshot["records"], entries, strict=False):
        where = f"{name}, record {_place(entry.record)}"
        require(sampled["timestamp"] == entry.record.timestamp, f"{where}: wrong timestamp")
        check = _check_cut if sampled.get("truncated") else _check_whole
        check(where, sampled, entry.record, rules.max_record_bytes)


def check_sample(rules: Rules, snapshot: dict, entries: Sequence[Entry]) -> None:
    """The count, and which records are sampled with what probability, whatever they hold."""
    name, sample = _name(snapshot), entries[: rules.size]
    require(len(entries), f"{name} covers no record of its own")
    require(snapshot["seen"] == len(entries), f"{name}: seen is {snapshot['seen']}, not {len(entries)}")
    found = [(sampled["topic"], sampled["partition"], sampled["offset"]) for sampled in snapshot["records"]]
    right = [_place(entry.record) for entry in sample]
    require(found == right, f"{name} holds {found[:20]}, not {right[:20]}")
    for sampled, entry in zip(snapshot["records"], sample, strict=True):
        given, chance = sampled["probability"], oracle.probability(rules, entry, entries)
        close = math.isclose(given, chance, rel_tol=PROBABILITY_TOLERANCE)
        require(close, f"{name}, record {_place(entry.record)}: probability {given}, not {chance}")


def _check_whole(where: str, sampled: dict, record: Record, limit: int) -> None:
    require(len(record.value or b"") <= limit, f"{where} was not cut")
    right = oracle.spell_key(record.key) | {"headers": [_spell_header(*header) for header in record.headers]}
    if record.value is None:
        right |= {"value": None}
    elif (value := oracle.fields_of(record.value)) is not oracle.NOT_JSON:
        right |= {"value": value, "value_encoding": "json"}
    elif type(text := oracle.text_or_bytes(record.value)) is str:
        right |= {"value": text, "value_encoding": "text"}
    else:
        right |= {"value": oracle.to_base64(record.value), "value_encoding": "base64"}
    if any(sampled.get(each) == "base64" != right.get(each) for each in ("key_encoding", "value_encoding")):
        # Text whose escapes would take more than twice the limit is base64 instead.
        escaped = oracle.compact(list(right.values())).encode()
        require(len(escaped) > 2 * limit, f"{where}: a key or value has the wrong encoding")
        require(key_bytes(sampled) == record.key, f"{where}: wrong key")
        require(_decode(sampled["value"], sampled["value_encoding"]) == record.value, f"{where}: wrong value")
        headers = [(name, _decode(data, "".join(rest))) for name, data, *rest in sampled["headers"]]
        require(headers == list(record.headers), f"{where}: wrong headers")
        return
    for member in ("key", "key_encoding", "headers", "value", "value_encoding", "value_bytes", "withheld"):
        if sampled.get(member) != right.get(member):
            raise Mismatch(
                f"{where}: {member} is {sampled.get(member)!r:.200}, not {right.get(member)!r:.200}"
            )


def _check_cut(where: str, sampled: dict, record: Record, limit: int) -> None:
    """How much of a cut record is kept is not fixed, only that it is a start and that it fits."""
    key, value = record.key or b"", record.value or b""
    size = len(key) + len(value) + sum(len(name.encode()) + len(data or b"") for name, data in record.headers)
    spelled = oracle.compact([_spell_header(*header) for header in record.headers])
    too_large = size > limit or len(key) + len(value) + len(spelled) > 2 * limit
    require(too_large, f"{where} was cut, though it has only {size} bytes")
    require(sampled["value_bytes"] == len(value), f"{where}: value_bytes is {sampled['value_bytes']}")
    require(key.startswith(key_bytes(sampled) or b""), f"{where}: the cut key is not the key's start")
    if sampled.get("value_encoding") == "json":
        require(sampled["value"] == oracle.fields_of(value), f"{where}: wrong value")
    else:
        kept = _decode(sampled["value"], sampled.get("value_encoding")) or b""
        require(value.startswith(kept) and len(kept) <= limit, f"{where}: not the start of the value")


def _spell_header(name: str, data: bytes | None) -> list:
    text = oracle.text_or_bytes(data)
    return [name, oracle.to_base64(data), "base64"] if type(text) is bytes else [name, text]


def key_bytes(members: dict) -> bytes | None:
    return _decode(members["key"], members.get("key_encoding"))


def _decode(text: str | None, encoding: str | None) -> bytes | None:
    if text is None:
        return None
    return base64.b64decode(text, validate=True) if encoding == "base64" else text.encode()


def _ranges(snapshot: dict) -> Iterator[tuple[tuple[str, str], list[int]]]:
    for topic, partitions in snapshot.get("offsets", {}).items():
        for partition, span in partitions.items():
            yield (topic, partition), span


def _place(record: Record) -> tuple[str, int, int]:
    return record.topic, record.partition, record.offset


def _name(snapshot: dict) -> str:
    return f"snapshot {snapshot['sequence']} of key {snapshot['key']!r:.60} in window {snapshot['window']}"


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Mismatch(problem)
