"""Produce about 500 orders a second, from 200 tenants of very unequal size: `traffic.py BROKERS TOPIC`."""

import json
import random
import sys
import time

from confluent_kafka import Producer

TENANTS = [f"tenant-{number}" for number in range(1, 201)]
WEIGHTS = [1 / number**2 for number in range(1, 201)]


def main(brokers: str, topic: str) -> None:
    producer = Producer({"bootstrap.servers": brokers, "partitioner": "murmur2_random"})
    while True:
        for tenant in random.choices(TENANTS, WEIGHTS, k=50):
            order = {
                "total": round(random.lognormvariate(3, 1), 2),
                "status": 500 if random.random() < 0.02 else 200,
            }
            producer.produce(topic, key=tenant, value=json.dumps(order))
        producer.flush()
        time.sleep(0.1)


if __name__ == "__main__":
    main(*sys.argv[1:])
