import http.client
import logging
import socket

import pytest

from kreservoir.core.errors import Failure
from kreservoir.edges.monitoring.http import serve
from kreservoir.edges.monitoring.metrics import ReplicaMetrics
from kreservoir.stages.stats import SamplerStats, StageStats, Stats


def served(stats, port=0, host="127.0.0.1", **options):
    return serve((host, port), ReplicaMetrics(stats, 2**29, 86_400), **options)


def get(monitor, path):
    connection = http.client.HTTPConnection(*monitor.address, timeout=10)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def ready():
    return Stats(scan=StageStats(ready=True), merge=StageStats(ready=True), connected=True)


def test_it_is_alive_while_the_loop_ticks_even_without_brokers():
    now = [0.0]
    with served(Stats(), clock=lambda: now[0]) as monitor:
        now[0] = 120
        assert get(monitor, "/healthz") == (200, "ok\n")
        now[0] = 121
        assert get(monitor, "/healthz") == (503, "the main loop has not run for 121 s\n")
        monitor.tick()
        assert get(monitor, "/healthz") == (200, "ok\n")


def test_a_stage_that_is_stuck_fails_the_check_with_its_reason():
    stats = ready()
    with served(stats) as monitor:
        stats.merge.stuck = "its transactions keep aborting"
        assert get(monitor, "/healthz") == (
            503,
            "merge makes no progress, because its transactions keep aborting\n",
        )


def test_readiness_gives_every_reason_against_it():
    stats = Stats()
    with served(stats) as monitor:
        assert get(monitor, "/readyz") == (
            503,
            "the brokers are not answering\nscan is joining its group\nmerge is joining its group\n",
        )
        stats.connected = stats.scan.ready = True
        stats.restoring = 3
        assert get(monitor, "/readyz") == (503, "merge is restoring 3 of its shards\n")


def test_a_spare_replica_is_ready_until_the_brokers_go():
    stats = ready()
    with served(stats) as monitor:
        assert get(monitor, "/readyz?verbose") == (200, "ok\n")
        stats.connected = False
        assert get(monitor, "/readyz") == (503, "the brokers are not answering\n")


def test_a_scrape_sees_the_numbers_of_the_moment():
    stats = ready()
    with served(stats) as monitor:
        stats.samplers = {"s": SamplerStats(reservoirs=7)}
        status, body = get(monitor, "/metrics")
    assert status == 200
    assert "\nkreservoir_reservoirs 7.0\n" in body


def test_another_path_lists_the_real_ones():
    with served(ready()) as monitor:
        assert get(monitor, "/") == (404, "try /metrics, /healthz or /readyz\n")


def test_a_port_in_use_names_the_flag():
    with served(Stats()) as first:
        port = first.address[1]
        with pytest.raises(Failure, match=rf"127.0.0.1:{port}: .*in use.*--listen"), served(Stats(), port):
            pass


def test_the_bound_address_is_logged_and_free_again_afterwards(caplog):
    with caplog.at_level(logging.INFO), served(ready()) as monitor:
        get(monitor, "/readyz")
    port = monitor.address[1]
    assert f"http://127.0.0.1:{port}" in caplog.text
    with served(ready(), port) as again:
        assert get(again, "/readyz")[0] == 200


def test_silent_and_garbled_clients_block_nothing_and_print_nothing(capfd):
    with served(ready()) as monitor:
        silent = socket.create_connection(monitor.address)
        with socket.create_connection(monitor.address) as garbled:
            garbled.sendall(b"\x16\x03\x01\x1b[2J\r\n\r\n")
            garbled.recv(1)
        assert get(monitor, "/healthz")[0] == 200
    silent.close()
    assert capfd.readouterr().err == ""


def test_a_busy_port_that_was_not_asked_for_is_only_warned_of(caplog):
    with served(Stats()) as first, served(Stats(), port=first.address[1], required=False) as second:
        second.tick()
        assert get(first, "/healthz")[0] == 200

    [warning] = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert f"127.0.0.1:{first.address[1]}" in warning
    assert "--listen" in warning
