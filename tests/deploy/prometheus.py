"""A real Prometheus on loopback."""

import json
import urllib.parse
import urllib.request
from contextlib import contextmanager

import yaml

from tests.deploy.tools import background
from tests.support.broker import free_port
from tests.support.waiting import wait_for


class Prometheus:
    def __init__(self):
        self.address = f"127.0.0.1:{free_port()}"
        self._http = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def api(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with self._http.open(url, timeout=30) as response:
            return json.load(response)["data"]

    @contextmanager
    def running(self, directory, config):
        """It keeps its series in `directory / "data"`, and finds any that are already there."""
        path, log = directory / "prometheus.yml", directory / "prometheus.log"
        path.write_text(yaml.safe_dump(config))
        options = [f"--config.file={path}", f"--storage.tsdb.path={directory / 'data'}"]
        with background("prometheus", *options, f"--web.listen-address={self.address}", log=log):
            wait_for(lambda: "Server is ready" in log.read_text(), f"Prometheus (see {log})")
            yield self
