"""Debezium's rows on real Kafka, from the input topic to a Parquet file."""

import duckdb
import pytest

from tests.support.connect import DAY, NOON_S, ORDER, Avro, Envelopes, order
from tests.support.kafka import unique
from tests.support.process import kreservoir
from tests.support.record import Record
from tests.support.registry import FakeRegistry


@pytest.mark.parametrize("format", ["envelope", "avro"])
def test_the_service_and_its_readers_agree_on_dates_and_decimals(kafka, tmp_path, format):
    with FakeRegistry() as registry:
        converter = Avro(registry) if format == "avro" else Envelopes
        topic, row = kafka.create_topic(partitions=1), converter.prefix
        rows = [order(day=DAY + n, at=NOON_S * 10**6 + n) for n in (-1, 0, 0, 1)]
        kafka.produce(topic, [Record(b"k", converter.write(ORDER, it)) for it in rows])
        sampler = ("-b", kafka.bootstrap, "--name", unique("s"))
        definition = (
            f"--key-by=value:{row}rate",
            f"--time-by=value:{row}day",
            f"--where=value:{row}day>={DAY}",
        )
        own = (
            "-t",
            topic,
            "--window=1d",
            "--shards=1",
            "--listen=127.0.0.1:0",
            "--schema-registry",
            registry.url,
        )
        kreservoir("run", "-e", *sampler, *own, *definition)
        kreservoir("verify", *sampler, "--schema-registry", registry.url)

    file = tmp_path / "day.parquet"
    kreservoir(
        "show",
        *sampler,
        f"--where=value:{row}day<2024-03-01",
        f"--where=value:{row}at>={NOON_S}000000",
        "-o",
        file,
    )
    columns = f'key, window_start, seen, "value.{row}day", "value.{row}total"'
    found = duckdb.sql(f"select {columns} from '{file}'").fetchall()
    assert found == [("1.250", DAY * 86_400_000, 2, "2024-02-29", 12.5)] * 2
