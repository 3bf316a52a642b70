import os
from pathlib import Path

import pytest

from kreservoir.edges.cli import main
from kreservoir.edges.config import sources
from tests.deploy.images import podman
from tests.deploy.tools import first, mount_samplers, pod_of, render, template_of

SECRET_TEXT = {
    "client.properties": "client.id=from-file\n",
    "sasl.properties": "security.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nsasl.username=a\nsasl.password=b\n",
    "auth": "registry:secret",
}


@pytest.fixture(scope="session")
def engine():
    with podman() as engine:
        yield engine


@pytest.fixture
def parsed(tmp_path, monkeypatch):
    """The settings that a replica would start with, or else the pod of that kind and suffix of a name.

    A Secret's key holds the text SECRET/KEY.
    """

    def parsed(values, *workload):
        objects = render(values)
        pod = template_of(first(objects, *workload))["spec"] if workload else pod_of(objects)
        [container] = pod["containers"]
        secrets = {volume["name"]: volume["secret"] for volume in pod["volumes"] if "secret" in volume}
        mount_samplers(objects, pod, tmp_path)
        for mount in container["volumeMounts"]:
            if secret := secrets.get(mount["name"]):
                [item] = secret["items"]
                path = Path(f"{tmp_path}{mount['mountPath']}", item["path"])
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(SECRET_TEXT.get(item["key"], f"{secret['secretName']}/{item['key']}"))
        for name in [name for name in os.environ if name.startswith("KRESERVOIR_")]:
            monkeypatch.delenv(name)
        variables = first(objects, "ConfigMap", container["envFrom"][0]["configMapRef"]["name"])["data"]
        variables |= {each["name"]: each["value"].replace("$$", "$") for each in container.get("env", ())}
        for name, value in variables.items():
            monkeypatch.setenv(name, value.replace("/etc/kreservoir", f"{tmp_path}/etc/kreservoir"))
        return sources.load(*main.parse(container["args"]))

    return parsed
