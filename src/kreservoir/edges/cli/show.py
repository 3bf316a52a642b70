"""`kreservoir show [KEY]`: print the latest snapshots."""

import logging
from contextlib import closing

from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.subscriber.locator import locate
from kreservoir.edges.subscriber.subscriber import keys_spelled, read_index, read_latest
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import print_snapshots

log = logging.getLogger(__name__)


def main(settings: Settings) -> int:
    format = export_format(settings.format, settings.output)
    selection = Selection(
        keys=keys_spelled(settings.key),
        since=settings.since,
        until=settings.until,
        merge=settings.merge,
        sort=settings.sort,
        where=tuple(settings.where),
        limit=settings.limit,
        records=settings.records,
    )
    names = locate(settings.connection, settings.name, settings.output_topic)
    with closing(read_index(settings.connection, names, selection.keys)) as index:
        if not index:
            which = "yet" if settings.key is None else f"of the key {settings.key!r}"
            log.warning("%s holds no snapshot %s", names.output, which)
        print_snapshots(
            select(index, selection),
            format,
            records=settings.records,
            expand=settings.key is not None,
            ages=True,
            file=settings.output,
        )
    return 0


def chosen_snapshots(settings: Settings) -> list[Snapshot]:
    """The latest snapshots, of one key if the settings name one. Finding none is worth a word."""
    names = locate(settings.connection, settings.name, settings.output_topic)
    snapshots = read_latest(settings.connection, names, keys_spelled(settings.key))
    if not snapshots:
        which = "yet" if settings.key is None else f"of the key {settings.key!r}"
        log.warning("%s holds no snapshot %s", names.output, which)
    return snapshots
