"""`kreservoir show [KEY]`: print the latest snapshots."""

import logging

from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.subscriber.locator import locate
from kreservoir.edges.subscriber.subscriber import keys_spelled, read_latest
from kreservoir.edges.text.output import print_snapshots

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    print_snapshots(chosen_snapshots(settings), settings.format, records=settings.key is not None)
    return 0


def chosen_snapshots(settings: Settings) -> list[Snapshot]:
    """The latest snapshots, of one key if the settings name one. Finding none is worth a word."""
    names = locate(settings.connection, settings.name, settings.output_topic)
    snapshots = read_latest(settings.connection, names, keys_spelled(settings.key))
    if not snapshots:
        which = "yet" if settings.key is None else f"of the key {settings.key!r}"
        log.warning("%s holds no snapshot %s", names.output, which)
    return snapshots
