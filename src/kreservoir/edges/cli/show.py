"""`kreservoir show [KEY]`: print the latest snapshots. `estimate` selects its snapshots here too."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from kreservoir.core.errors import KreservoirError
from kreservoir.core.estimate.question import Question
from kreservoir.core.snapshot.snapshot import Snapshot
from kreservoir.core.units import format_time
from kreservoir.edges.config.settings import Settings
from kreservoir.edges.kafka.admin import groups
from kreservoir.edges.kafka.admin.cluster import KafkaCluster
from kreservoir.edges.kafka.output_topic import NoOutputTopic
from kreservoir.edges.service import samplers
from kreservoir.edges.store.selection import Selection, select
from kreservoir.edges.store.snapshot_index import SnapshotIndex
from kreservoir.edges.store.window_warnings import window_warnings
from kreservoir.edges.subscriber import subscriber
from kreservoir.edges.subscriber.absent_sources import AbsentSources
from kreservoir.edges.subscriber.saved import read_saved
from kreservoir.edges.subscriber.similar_keys import NOTHING_YET, SimilarKeys
from kreservoir.edges.subscriber.subscriber import LocatedSampler, locate_with_manifest, parse_key_argument
from kreservoir.edges.text.destination import export_format
from kreservoir.edges.text.output import print_snapshots
from kreservoir.edges.text.table import age_label
from kreservoir.edges.text.terminal import closest_name
from kreservoir.stages.scan.topic_patterns import samplers_among

log = logging.getLogger(__name__)

_STALE_AGE_MS = 600_000
"""If the principal may not describe the sampler's group, warn when the newest snapshot is this old."""


class Chosen(NamedTuple):
    snapshots: Iterator[Snapshot]
    all_snapshots: SnapshotIndex


def main(settings: Settings) -> int:
    format = export_format(settings.format, settings.output)
    selection = replace(
        selection_of(settings),
        sort=settings.sort,
        where=tuple(settings.where),
        limit=settings.limit,
        records=settings.records,
    )
    # A running sampler nearly always has an open window, and a plain listing shows which one that is.
    is_listing = format in ("table", "json") and not (settings.records or selection.is_of_windows)
    with chosen_snapshots(
        settings, selection, warn_if_stopped=format == "table", warn_of_windows=not is_listing
    ) as (snapshots, _):
        expand = settings.key is not None
        print_snapshots(
            snapshots, format, records=settings.records, expand=expand, ages=True, file=settings.output
        )
    return 0


def selection_of(settings: Settings) -> Selection:
    keys = parse_key_argument(settings.key, settings.hash_secret)
    return Selection(keys=keys, since=settings.since, until=settings.until, merge=settings.merge)


@contextmanager
def chosen_snapshots(
    settings: Settings, selection: Selection, *, warn_if_stopped: bool, warn_of_windows: bool = True
) -> Iterator[Chosen]:
    """Yield the selected snapshots, from the cluster or from the file that `--from` names."""
    if settings.from_file:
        located = None
        origin = "standard input" if str(settings.from_file) == "-" else str(settings.from_file)
        index = read_saved(settings.from_file, settings.name if "name" in settings.origins else None)
    else:
        located = locate_with_manifest(settings.connection, settings.name, settings.output_topic)
        origin, index = located.names.output, _read(settings, located, selection)
    with closing(index):
        definition = located.manifest.definition if located and located.manifest else None
        snapshots = select(index, selection, definition)
        if first_selected := next(snapshots, None):
            # The snapshot may be large, and an iterator lets go of it once it has been used.
            snapshots = chain(iter([first_selected]), snapshots)
            del first_selected
        else:
            missing = _describe_missing(settings, selection, index, located)
            log.warning("%s holds no snapshot %s", origin, missing)
            if settings.output:
                log.warning("%s will have no rows", settings.output)
            if selection.where:
                _warn_of_absent_sources(index, selection)
        yield Chosen(snapshots, index)
        for warning in window_warnings(index, selection) if warn_of_windows else ():
            log.warning("%s", warning)
        if warn_if_stopped and located and index.sampler and index.published_at:
            _warn_if_stopped(settings, located, index.sampler, index.published_at)


def _read(settings: Settings, located: LocatedSampler, selection: Selection) -> SnapshotIndex:
    try:
        if selection.keys is not None and settings.name:
            return subscriber.read_key(settings.connection, located, selection.keys)
        return subscriber.read_index(settings.connection, located.names, selection.keys)
    except NoOutputTopic:
        if not settings.output_topic and not located.manifest:
            cluster = KafkaCluster(settings.connection)
            known = samplers_among(samplers.topic_names_for_hint(cluster))
            if located.names.deployment not in known and closest_name(located.names.deployment, known):
                raise samplers.unknown_sampler(settings.name, cluster) from None
        raise


def _describe_missing(
    settings: Settings, selection: Selection, index: SnapshotIndex, located: LocatedSampler | None
) -> str:
    """Complete the sentence "TOPIC holds no snapshot ...", which says why nothing was selected."""
    if not next(index.summaries(selection.keys), None):
        definition = located.manifest.definition if located and located.manifest else None
        if located and located.manifest and not index.generation:
            name, output_topic = located.names.sampler, located.manifest.output_topic
            if output_topic != located.names.output:
                return f"of {name}, which publishes to {output_topic}. Leave --output-topic out."
            if located.names.within_deployment and selection.keys is None:
                return f"of {name} yet. `kreservoir list --name {name}` shows whether it is paused."
        if selection.keys is None:
            return "yet" if definition and not definition.windows else f"yet ({NOTHING_YET})"
        if located:
            similar = subscriber.find_similar_keys(settings.connection, located.names, selection.keys)
        else:
            similar = SimilarKeys(selection.keys).add_all(summary.key for summary in index.summaries())
        advice = similar.advice(subscriber.hash_secret_advice(settings.hash_secret, definition))
        return f"of the key {settings.key!r}; {advice}"
    if not next(index.summaries(selection.keys, selection.since, selection.until), None):
        windows = index.windows(selection.keys)
        first, last = format_time(windows[0].start), format_time(windows[-1].end)
        return f"in that time; its windows run from {first} to {last}"
    return "with a sampled record that matches --where"


def _warn_of_absent_sources(index: SnapshotIndex, selection: Selection) -> None:
    absent = AbsentSources(Question.parse("count", where=selection.where))
    for snapshot in index.read(index.summaries(selection.keys, selection.since, selection.until)):
        absent.look_in(snapshot)
        if not absent.sources:
            break
    absent.warn()


def _warn_if_stopped(settings: Settings, located: LocatedSampler, sampler: str, published_at: int) -> None:
    """Ask the consumer group if possible, since a quiet key has an old snapshot even in a healthy sampler."""
    age_ms = int(time.time() * 1000) - published_at
    newest = f"newest snapshot here is {age_label(age_ms)} old"
    try:
        cluster = KafkaCluster(settings.connection)
        if not groups.count_replicas(replace(located.names, sampler=sampler), cluster):
            log.warning("the sampler %r has stopped: no replica is running. The %s", sampler, newest)
    except KreservoirError as error:
        log.debug("%s", error)
        if age_ms > _STALE_AGE_MS:
            log.warning("the sampler %r may have stopped: the %s", sampler, newest)
