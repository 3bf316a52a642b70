"""The ceiling for any Python consumer: read the records and drop them.

Arguments: BOOTSTRAP TOPIC NAME RECORDS.
"""

import gc
import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

bootstrap, topic, name, records = sys.argv[1:]
gc.disable()
consumer = Consumer(
    {
        "bootstrap.servers": bootstrap,
        "group.id": name,
        "enable.auto.commit": False,
        "fetch.queue.backoff.ms": 5,
        "max.partition.fetch.bytes": 131072,
        "queued.min.messages": 20000,
    }
)
partitions = consumer.list_topics(topic).topics[topic].partitions
consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in partitions])
left = int(records)
while left > 0:
    left -= len(consumer.consume(2000, 0.05))
consumer.close()
