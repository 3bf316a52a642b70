"""How much a transaction may hold, and how long it may take, going by how the brokers took the last ones.

A broker measures a quota over about ten seconds. Once a client is over it, the broker mutes the connection
after every request, until the excess has aged out. So even a small transaction may then take that long.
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

_FIRST_BYTES = 1 << 20
_LEAST_BYTES = 64 << 10
_MOST_BYTES = 64 << 20
_SLOW_S = 3.0
"""A transaction that waited this long for the brokers was too large."""
_TIMEOUTS_S = (10.0, 30.0, 90.0)
"""Without a quota, under one, and under one that a transaction did not get through even so.

A dead replica's open transaction holds up every reader of its partitions for this long.
"""
_WARY_S = 30.0
_FORGIVEN_S = 600.0

log = logging.getLogger(__name__)

T = TypeVar("T")

_START_S = 15.0
_TIMEOUT = "transaction.timeout.ms"


class Throttle:
    """What the brokers' quota has asked of one producer."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._until = -math.inf
        self._level = 0

    def note(self, wait_s: float) -> float:
        """A broker asked for this wait. Returns by how much it prolongs the waits already asked for."""
        if wait_s <= 0:
            return 0.0
        now = self._clock()
        self._level = max(1, self._level if self.was_recent else 0)
        # A wait of many minutes is for a burst that will have aged out long before.
        until = now + min(wait_s, _TIMEOUTS_S[-1])
        added_s = max(0.0, until - max(now, self._until))
        self._until = max(until, self._until)
        return added_s

    def within(self, seconds: float) -> bool:
        """Whether there was a wait in the last so many seconds."""
        return self._clock() < self._until + seconds

    @property
    def was_recent(self) -> bool:
        return self.within(_FORGIVEN_S)

    def note_timeout(self, timeout_s: float) -> None:
        """A transaction was held up until this timeout had passed."""
        if self.within(timeout_s) and timeout_s >= _TIMEOUTS_S[self._level]:
            self._level = min(self._level + 1, len(_TIMEOUTS_S) - 1)

    @property
    def timeout_s(self) -> float:
        return _TIMEOUTS_S[self._level if self.was_recent else 0]


class TransactionSizer:
    """The size of one stage's transactions: doubled while they go through at once, and halved otherwise."""

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._bytes = _FIRST_BYTES

    @property
    def size_bytes(self) -> int:
        return 0 if self._throttle.within(0) else self._bytes

    def committed(self, size_bytes: int, waited_s: float) -> None:
        if waited_s > _SLOW_S:
            self._halve()
        elif size_bytes >= self._bytes // 16:  # A trickle says nothing about what the brokers would take.
            growth = 1.25 if self._throttle.within(_WARY_S) else 2
            self._bytes = min(int(self._bytes * growth), _MOST_BYTES)

    def aborted(self, size_bytes: int) -> None:
        """It may have held far less than it was allowed, and the next must be smaller all the same."""
        self._bytes = min(self._bytes, max(size_bytes, 2 * _FIRST_BYTES))
        self._halve()

    def _halve(self) -> None:
        self._bytes = max(self._bytes // 2, _LEAST_BYTES)


def producer_config(connection: Connection, message_bytes: int) -> dict[str, Any]:
    tuning = {
        "compression.type": "lz4",
        "batch.size": message_bytes,
        "queue.buffering.max.kbytes": max(8 << 10, message_bytes >> 8),
        # A transaction that follows another at once is told to retry while the markers are being written.
        "retry.backoff.ms": 10,
        "reconnect.backoff.max.ms": 1000,
    }
    fixed = {"acks": "all", "partitioner": "murmur2_random", "message.max.bytes": message_bytes + 1000}
    return connection.config("producer", tuning) | fixed


def error_in(exception: BaseException) -> KafkaError:
    """The client still calls delivery callbacks after a fatal error, and each wraps it in a SystemError."""
    cause: BaseException | None = exception
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if not isinstance(cause, KafkaException):
        raise exception
    return cast(KafkaError, cause.args[0])


def _in_background(call: Callable[[], T], name: str) -> Future[T]:
    """On a thread that does not keep the process from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, name=name, daemon=True).start()
    return future


class TransactionalProducer:
    """One transactional id, and a client that is replaced whenever it breaks or needs another timeout."""

    def __init__(self, connection: Connection, transactional_id: str, message_bytes: int) -> None:
        self.id = transactional_id
        self.throttle = Throttle()
        self.transaction_owner: object = None
        """Whose transaction is open."""
        self.throttled_s = 0.0
        self._config = producer_config(connection, message_bytes)
        self._config |= {"transactional.id": transactional_id, "throttle_cb": self._on_throttle}
        self._began_at = 0.0
        self._start()

    @property
    def client(self) -> Producer:
        return self._starting.result()

    @property
    def call_timeout_s(self) -> float:
        """For each call. A transaction has timed out on the broker by then."""
        return min(max(self._timeout_s, 10), 90) + 5

    def begin(self, holder: object) -> None:
        if self.transaction_owner is not None:
            self.abort()
        if self._timeout_s != self._wanted_timeout_s:
            self._start()
        client = self.client
        self.transaction_owner, self._began_at = holder, time.monotonic()
        client.begin_transaction()

    def send_offsets(self, positions: list[TopicPartition], fence: Any) -> None:
        """Raises `TimeoutError`: if the coordinator goes away meanwhile, the client may never return.

        librdkafka's search for a coordinator never expires, and resumes only when a connection changes state.
        """
        send = partial(self.client.send_offsets_to_transaction, positions, fence, self.call_timeout_s)
        try:
            _in_background(send, f"offsets {self.id}").result(max(5.0, self._timeout_s / 2))
        except TimeoutError:
            # The stuck client is left to its thread. Its successor fences it and aborts its transaction.
            self._give_up()
            self._start()
            raise

    def commit(self) -> None:
        self.client.commit_transaction(self.call_timeout_s)
        self.transaction_owner = None

    def abort(self) -> None:
        """Whatever state the client is in. A new one with the same id settles what the old one left."""
        if was_open := self.transaction_owner is not None:
            self._give_up()
        if not self._starting.done():
            return
        try:
            client = self.client
            if was_open:
                client.abort_transaction(5.0)
        except (KafkaException, SystemError) as exception:
            log.debug("replacing the producer %s: %s", self.id, error_in(exception))
            self._start()

    def poll(self) -> None:
        """An idle client's logs and errors would pile up. A fatal error is met again by the next `begin`."""
        if self._starting.done() and self._starting.exception() is None:
            with suppress(KafkaException, SystemError):
                self.client.poll(0)

    @property
    def _wanted_timeout_s(self) -> float:
        return int(self._config[_TIMEOUT]) / 1000 if _TIMEOUT in self._config else self.throttle.timeout_s

    def _give_up(self) -> None:
        self.transaction_owner = None
        if time.monotonic() - self._began_at > self._timeout_s / 2:
            self.throttle.note_timeout(self._timeout_s)

    def _start(self) -> None:
        """In the background, as it takes up to a second, which scan can spend reading."""
        self._timeout_s = self._wanted_timeout_s
        config = self._config | {_TIMEOUT: round(self._timeout_s * 1000)}

        def start() -> Producer:
            client = Producer(config)
            client.init_transactions(_START_S)
            return client

        self._starting = _in_background(start, f"start {self.id}")

    def _on_throttle(self, event: ThrottleEvent) -> None:
        if event.throttle_time and not self.throttle.was_recent:
            log.warning(
                "the brokers are throttling this replica's writes, so snapshots will be late. "
                "Raise its quota, or write less with a longer --interval or with --refresh."
            )
        self.throttled_s += self.throttle.note(event.throttle_time)
