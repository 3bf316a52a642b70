"""Each fault once in each mode, under live traffic. `make chaos` is the long form."""

from contextlib import ExitStack

import pytest

from tests.e2e.live import FAULTS, MODES, Live
from tests.e2e.sampler import IMPATIENT, finals
from tests.support.broker import RESTARTABLE, Cluster
from tests.support.kafka import Kafka
from tests.support.waiting import wait_for


@pytest.mark.parametrize("mode", MODES)
def test_every_snapshot_is_exact_while_replicas_die_freeze_join_and_leave(kafka, tmp_path, mode):
    with Live(kafka, mode, tmp_path, *IMPATIENT) as live:
        live.wait_for_progress()
        for fault in FAULTS:
            fault(live)
        history = live.finish()

    assert bool(finals(history)) == bool(live.rules.window)


@pytest.mark.usefixtures("kafka_jars")
def test_a_broker_outage_is_waited_out_unready_but_alive_in_every_mode(tmp_path):
    with Cluster(tmp_path, version=RESTARTABLE) as cluster, ExitStack() as stack:
        kafka, [broker] = Kafka(cluster.bootstrap, {"log_level": 0}), cluster.brokers
        samplers = [stack.enter_context(Live(kafka, mode, tmp_path, *IMPATIENT)) for mode in MODES]
        for live in samplers:
            live.wait_for_progress()

        broker.stop()
        wait_for(
            lambda: all(live.replica.get("/readyz")[0] == 503 for live in samplers), "them to turn unready"
        )
        assert [live.replica.get("/healthz")[0] for live in samplers] == [200] * len(MODES)
        broker.start()

        for live in samplers:
            live.replica.wait_until_ready()
            live.finish()
