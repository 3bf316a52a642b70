"""Measure the CPU time that erasure rules and masks add to scanning, on traffic like that of the job `few`.

Run it with `python -m benchmarks.privacy`. No broker takes part, so the added time is a larger share of the
total here than it would be in a replica.
"""

import argparse
import gc
import time

import numpy as np
from confluent_kafka import Message

from kreservoir.core.privacy.hashing import fingerprint
from kreservoir.core.records import Batch, Partition, PartitionRun
from kreservoir.core.sampler import Definition, Names
from kreservoir.stages.plan import MemoryBudget, ProcessPlan, SamplerPlan
from kreservoir.stages.reading.batch_reader import BatchReader
from kreservoir.stages.scan.scanner import Scanner

KEYS, BATCH, RULES, SECRET = 1000, 2000, 1000, "benchmark"
PARTITION = Partition("few", 0)
VALUE = (
    b'{"id":%d,"region":"eu","amount":12.5,"user":{"email":"u%d@example.com"},"note":"' + b"x" * 110 + b'"}'
)


def scanner(keys: int = 0, records: int = 0, **masks: tuple[str, ...]) -> Scanner:
    definition = Definition(seed="few", hash_fingerprint=fingerprint(SECRET), **masks)  # type: ignore[arg-type]
    reader = BatchReader(definition, 256 << 10, None, SECRET)
    rules = [reader.redactor.rule_for_keys([b"key-%d" % (KEYS - 10 + n)]) for n in range(keys)]
    rules += [
        reader.redactor.rule_for_value(f"value:user.email=u{n * 97}@example.com") for n in range(records)
    ]
    plan = SamplerPlan(
        ProcessPlan(MemoryBudget.of(512 << 20, 1 << 20)), Names.of("few"), definition, ("few",), 5.0
    )
    return Scanner(plan, reader.with_policy(definition, rules, ""), {PARTITION: 0}, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000_000)
    parser.add_argument("--masks", action="store_true", help="also time the masks, which takes minutes")
    arguments = parser.parse_args()
    scanners = {
        "nothing": scanner(),
        "key rules": scanner(keys=RULES),
        "record rules": scanner(records=RULES),
    }
    if arguments.masks:
        scanners["--redact"] = scanner(redact=("value:user.email",))
        scanners["--hash key"] = scanner(hash=("key",))
        scanners["--redact-pattern"] = scanner(redact_pattern=("email",))
    seconds = dict.fromkeys(scanners, 0.0)
    shares = 1 / np.arange(1, KEYS + 1)
    random = np.random.default_rng(0)
    gc.set_threshold(200_000)
    for start in range(0, arguments.records, BATCH):
        keys = random.choice(KEYS, BATCH, p=shares / shares.sum()).tolist()
        values = [VALUE % (n, n) for n in range(start, start + BATCH)]
        for name, each in scanners.items():
            # Each scanner gets new key objects, because a bytes object caches its hash.
            records = [
                Message(key=b"key-%d" % k, value=v, timestamp=(1, 1))
                for k, v in zip(keys, values, strict=True)
            ]
            batch = Batch(records, np.arange(start, start + BATCH), [PartitionRun(PARTITION, 0, BATCH)])
            before = time.process_time()
            each.process(batch, 0)
            if each.is_full:
                list(each.flush(b"", {}, set(), 0.0, end_of_time=False))
            seconds[name] += time.process_time() - before
    for name, spent in seconds.items():
        extra_ns = (spent - seconds["nothing"]) / arguments.records * 1e9
        print(f"{name:<18}{spent:7.2f} s of CPU {extra_ns:+8.0f} ns a record")


if __name__ == "__main__":
    main()
