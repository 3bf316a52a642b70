"""`kreservoir serve`: serve a web page and a JSON API. `demo` and `sample` serve the same with `--web`."""

import ctypes
import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from kreservoir.core.errors import BadSettings
from kreservoir.edges.config import values
from kreservoir.edges.config.commands import WEB_ADDRESS
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.subscriber.subscriber import locate_all
from kreservoir.edges.web.follower import Follower
from kreservoir.edges.web.samples import ServedSamplers, ServedSamples

if TYPE_CHECKING:
    from kreservoir.edges.web.app import SiteOptions

log = logging.getLogger(__name__)

_M_MMAP_THRESHOLD = -3


def main(settings: Settings) -> int:
    # Being stopped is the only way this ends, so it is not a failure.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        site = _site_options(settings)
        _free_large_buffers_at_once()

        from kreservoir.edges.web.app import serving

        connection, output_topic = settings.connection, settings.output_topic
        follower = Follower(
            settings.all_names or [""], lambda name: locate_all(connection, name, output_topic)
        )
        with serving(site, follower.served) as address:
            log.info("serving the samples on %s", address)
            follower.run(connection)
    return 0


class WebPage:
    """The page that `--web` adds to `demo` and `sample`. Without that flag, the methods do nothing."""

    def __init__(self, settings: Settings) -> None:
        """Raises `BadSettings` if the page cannot be served, so call this before any work is done."""
        self._site = _site_options(settings) if settings.web else None
        self._samples: ServedSamples | None = None
        self.address: str | None = None

    @contextmanager
    def showing(self, index: SnapshotIndex, *, loading: bool = True) -> Iterator[None]:
        if self._site is None:
            yield
            return
        from kreservoir.edges.web.app import serving

        self._samples = ServedSamples(index, loading=loading)
        with serving(self._site, ServedSamplers([self._samples])) as self.address:
            print(f"The samples are at {self.address}", file=sys.stderr, flush=True)
            # Without a desktop, the browser would be one that takes over the terminal.
            displays = {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
            if (displays or sys.platform in ("darwin", "win32")) and sys.stderr.isatty():
                import webbrowser

                webbrowser.open(self.address)
            yield

    def linger(self) -> None:
        """Tell the page that the index is complete, and keep serving it until Ctrl-C."""
        if self._samples is None:
            return
        self._samples.show(self._samples.index, loading=False)
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            print(f"The page stays at {self.address} until Ctrl-C.", file=sys.stderr, flush=True)
            while True:
                time.sleep(3600)


def _free_large_buffers_at_once() -> None:
    """glibc would keep freed buffers of up to 32 MiB for each thread that has ever handled a snapshot."""
    if mallopt := getattr(ctypes.pythonapi, "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 512 << 10)


def _site_options(settings: Settings) -> "SiteOptions":
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise BadSettings("the web page needs FastAPI and uvicorn: pip install 'kreservoir[web]'")

    from kreservoir.edges.web.app import SiteOptions
    from kreservoir.edges.web.gauges import parse_gauges
    from kreservoir.edges.web.guard import Access

    listen = settings.listen if "listen" in settings.origins else values.address(WEB_ADDRESS)
    access = Access(settings.web_token, settings.proxy_login, tuple(settings.allow_host))
    access.check(listen[0])
    return SiteOptions(
        listen=listen,
        memory_bytes=settings.memory,
        parse_time=values.moment,
        access=access,
        gauges=parse_gauges(settings.gauge),
        top_keys=settings.top_keys,
    )
