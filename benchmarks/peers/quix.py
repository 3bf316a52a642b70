"""Algorithm R in Quix Streams, exactly once. It keeps a state entry for each slot, and publishes nothing.

Arguments: BOOTSTRAP TOPIC NAME RECORDS SIZE FIELD CUTOFF_SECONDS, where FIELD is empty for the Kafka key.
It ends by printing what it did, as Streams.java does.
"""

import json
import os
import random
import sys
import time

from quixstreams import Application, State

bootstrap, topic, name = sys.argv[1:4]
records, size, field, cutoff_s = int(sys.argv[4]), int(sys.argv[5]), sys.argv[6], float(sys.argv[7])
sampled = 0
first_read = first_sampled = None


def clocks() -> tuple[float, float]:
    return time.monotonic(), time.process_time()


def finish(since: tuple[float, float]) -> None:
    seconds, cpu_seconds = (now - then for now, then in zip(clocks(), since, strict=True))
    print(json.dumps({"records": sampled, "seconds": seconds, "cpu_seconds": cpu_seconds}), flush=True)
    os._exit(0)


def region(value: dict) -> str:
    global first_read
    first_read = first_read or clocks()
    return value[field]


def sample(value: object, state: State) -> None:
    global sampled, first_sampled
    first_sampled = first_sampled or clocks()
    seen = state.get("seen", 0)
    slot = seen if seen < size else random.randrange(seen + 1)
    if slot < size:
        state.set(str(slot), value)
    state.set("seen", seen + 1)

    sampled += 1
    if sampled == records:
        finish(first_read or first_sampled)
    if sampled % 256 == 0 and time.monotonic() - first_sampled[0] > cutoff_s:
        finish(first_sampled)


app = Application(
    broker_address=bootstrap,
    consumer_group=name,
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    commit_interval=10,
    consumer_extra_config={"fetch.queue.backoff.ms": 5},
    producer_extra_config={"compression.type": "lz4"},
    loglevel="WARNING",
)
frame = app.dataframe(app.topic(topic, value_deserializer="json" if field else "str"))
if field:
    frame = frame.group_by(region, name="field")
frame.update(sample, stateful=True)
app.run()
