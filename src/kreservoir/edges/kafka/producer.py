"""A transactional producer that adapts the size and timeout of its transactions to the brokers' quota.

A broker measures a quota over about ten seconds. Once a client exceeds it, the broker mutes the connection
after every request until the excess has aged out. Even a small transaction may then take that long.
"""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any, TypeVar, cast

from confluent_kafka import KafkaError, KafkaException, Producer, ThrottleEvent, TopicPartition

from kreservoir.edges.kafka.connection import Connection

log = logging.getLogger(__name__)

T = TypeVar("T")

_INITIAL_BYTES = 1 << 20
_MIN_BYTES = 64 << 10
_MAX_BYTES = 64 << 20
_TIMEOUTS_S = (10.0, 30.0, 90.0)
"""The transaction timeout: when not throttled, when throttled, and after a timeout while throttled.

It is kept short because a dead replica's open transaction blocks readers of its partitions for this long.
"""
_TIMEOUT_PROPERTY = "transaction.timeout.ms"


class Throttle:
    """Tracks how the brokers have throttled one producer, and chooses its transaction timeout from that."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._until = -math.inf
        self._timeout_index = 0

    def note(self, wait_s: float) -> float:
        """Record a throttle time from a broker. Return how many seconds it adds to the throttling so far."""
        if wait_s <= 0:
            return 0.0
        now = self._clock()
        self._timeout_index = max(1, self._timeout_index if self.was_recent else 0)
        # A wait of many minutes is for a burst that will have aged out long before.
        until = now + min(wait_s, _TIMEOUTS_S[-1])
        added_s = max(0.0, until - max(now, self._until))
        self._until = max(until, self._until)
        return added_s

    def within(self, seconds: float) -> bool:
        """Return whether the producer was throttled within the last `seconds`."""
        return self._clock() < self._until + seconds

    @property
    def was_recent(self) -> bool:
        return self.within(seconds=600)

    def note_timeout(self, timeout_s: float) -> None:
        """Move to the next longer timeout if throttling held up a transaction for all of `timeout_s`."""
        if self.within(timeout_s) and timeout_s >= _TIMEOUTS_S[self._timeout_index]:
            self._timeout_index = min(self._timeout_index + 1, len(_TIMEOUTS_S) - 1)

    @property
    def timeout_s(self) -> float:
        return _TIMEOUTS_S[self._timeout_index if self.was_recent else 0]


class TransactionSizer:
    """Sizes one stage's transactions. The size grows while they commit quickly, and is halved otherwise."""

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._bytes = _INITIAL_BYTES

    @property
    def size_bytes(self) -> int:
        return 0 if self._throttle.within(0) else self._bytes

    def committed(self, size_bytes: int, waited_s: float) -> None:
        if waited_s > 3:  # A transaction that waited this long for the brokers was too large.
            self._halve()
        elif size_bytes >= self._bytes // 16:  # A tiny commit says nothing about the brokers' limit.
            growth = 1.25 if self._throttle.within(seconds=30) else 2
            self._bytes = min(int(self._bytes * growth), _MAX_BYTES)

    def aborted(self, size_bytes: int) -> None:
        """Make the next transaction smaller than this one, which may have been far below the limit."""
        self._bytes = min(self._bytes, max(size_bytes, 2 * _INITIAL_BYTES))
        self._halve()

    def _halve(self) -> None:
        self._bytes = max(self._bytes // 2, _MIN_BYTES)


def producer_config(connection: Connection, message_bytes: int) -> dict[str, Any]:
    tuning = {
        "compression.type": "lz4",
        "batch.size": message_bytes,
        "queue.buffering.max.kbytes": max(8 << 10, message_bytes >> 8),
        # A transaction that follows another at once is told to retry while the markers are being written.
        "retry.backoff.ms": 10,
        "reconnect.backoff.max.ms": 1000,
    }
    required = {"acks": "all", "partitioner": "murmur2_random", "message.max.bytes": message_bytes + 1000}
    return connection.config("producer", tuning) | required


def error_in(exception: BaseException) -> KafkaError:
    """Return the `KafkaError`. After a fatal error, each delivery callback wraps it in a `SystemError`."""
    cause: BaseException | None = exception
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if not isinstance(cause, KafkaException):
        raise exception
    return cast(KafkaError, cause.args[0])


def _in_background(call: Callable[[], T], name: str) -> Future[T]:
    """Run `call` on a daemon thread. An executor's thread would keep the process from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, name=name, daemon=True).start()
    return future


class TransactionalProducer:
    """Holds one transactional id, and replaces its client whenever that breaks or needs another timeout."""

    def __init__(self, connection: Connection, transactional_id: str, message_bytes: int) -> None:
        self.id = transactional_id
        self.throttle = Throttle()
        self.transaction_owner: object = None
        """The writer whose transaction is open, or None."""
        self.throttled_s = 0.0
        self._config = producer_config(connection, message_bytes)
        self._config |= {"transactional.id": transactional_id, "throttle_cb": self._on_throttle}
        self._began_at = 0.0
        self._start_client()

    @property
    def client(self) -> Producer:
        return self._starting.result()

    @property
    def call_timeout_s(self) -> float:
        """The timeout of each client call. The broker has timed the transaction out by then."""
        return min(max(self._timeout_s, 10), 90) + 5

    def begin(self, owner: object) -> None:
        if self.transaction_owner is not None:
            self.abort()
        if self._timeout_s != self._wanted_timeout_s:
            self._start_client()
        client = self.client
        self.transaction_owner, self._began_at = owner, time.monotonic()
        client.begin_transaction()

    def send_offsets(self, positions: list[TopicPartition], fence: Any) -> None:
        """Add the offsets to the transaction. Raises `TimeoutError` if the group coordinator goes away.

        The call runs on a thread because it may never return. librdkafka's search for a coordinator does not
        time out, and resumes only when a connection changes state.
        """
        send = partial(self.client.send_offsets_to_transaction, positions, fence, self.call_timeout_s)
        try:
            _in_background(send, f"offsets {self.id}").result(max(5.0, self._timeout_s / 2))
        except TimeoutError:
            # The stuck client is left to its thread. Its successor fences it and aborts its transaction.
            self._abandon_transaction()
            self._start_client()
            raise

    def commit(self) -> None:
        self.client.commit_transaction(self.call_timeout_s)
        self.transaction_owner = None

    def abort(self) -> None:
        """Abort the transaction. If the client is broken, a new one with the same id aborts it instead."""
        if was_open := self.transaction_owner is not None:
            self._abandon_transaction()
        if not self._starting.done():
            return
        try:
            client = self.client
            if was_open:
                client.abort_transaction(5.0)
        except (KafkaException, SystemError) as exception:
            log.debug("replacing the producer %s: %s", self.id, error_in(exception))
            self._start_client()

    def poll(self) -> None:
        """Drain an idle client's logs and errors. The next `begin` raises any fatal error again."""
        if self._starting.done() and self._starting.exception() is None:
            with suppress(KafkaException, SystemError):
                self.client.poll(0)

    @property
    def _wanted_timeout_s(self) -> float:
        configured_ms = self._config.get(_TIMEOUT_PROPERTY)
        return self.throttle.timeout_s if configured_ms is None else int(configured_ms) / 1000

    def _abandon_transaction(self) -> None:
        self.transaction_owner = None
        if time.monotonic() - self._began_at > self._timeout_s / 2:
            self.throttle.note_timeout(self._timeout_s)

    def _start_client(self) -> None:
        """Start a new client in the background. That takes up to a second, which scan can spend reading."""
        self._timeout_s = self._wanted_timeout_s
        config = self._config | {_TIMEOUT_PROPERTY: round(self._timeout_s * 1000)}

        def start() -> Producer:
            client = Producer(config)
            client.init_transactions(15.0)
            return client

        self._starting = _in_background(start, f"start {self.id}")

    def _on_throttle(self, event: ThrottleEvent) -> None:
        if event.throttle_time and not self.throttle.was_recent:
            log.warning(
                "the brokers are throttling this replica's writes, so snapshots will be late. "
                "Raise its quota, or write less with a longer --interval or with --refresh."
            )
        self.throttled_s += self.throttle.note(event.throttle_time)
