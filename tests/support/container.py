"""Apache Kafka in a container, through testcontainers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from tests.support.broker import base_properties, free_port
from tests.support.waiting import PATIENCE_S, wait_for

IMAGE = os.environ.get("KRESERVOIR_TEST_KAFKA_IMAGE", "apache/kafka:4.1.0")
"""Any image that, like Apache's, turns `KAFKA_*` variables into settings and formats its own storage."""


def engine_answers() -> bool:
    import docker

    try:
        # An absent engine fails at once, so the wait is only for a busy one.
        return bool(docker.from_env(timeout=PATIENCE_S).ping())
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def kafka_container() -> Iterator[str]:
    """Yield the address of one broker."""
    from testcontainers.core.container import DockerContainer

    port, controller_port = free_port(), free_port()
    container = DockerContainer(IMAGE)
    if os.environ.get("KRESERVOIR_TEST_CONTAINER_NETWORK") == "host":
        host = "127.0.0.1"
        container.with_kwargs(network_mode="host")
    else:
        # The same port inside and out, so that the advertised address is right for both.
        host = "0.0.0.0"
        container.with_bind_ports(port, ("127.0.0.1", port))
    properties = base_properties() | {
        "node.id": 0,
        "controller.quorum.voters": f"0@127.0.0.1:{controller_port}",
        "listeners": f"PLAINTEXT://{host}:{port},CONTROLLER://127.0.0.1:{controller_port}",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    }
    for name, value in properties.items():
        container.with_env(f"KAFKA_{name.upper().replace('.', '_')}", str(value))
    with container:
        wait_for(lambda: b"Kafka Server started" in b"".join(container.get_logs()), f"{IMAGE} to start")
        yield f"127.0.0.1:{port}"
