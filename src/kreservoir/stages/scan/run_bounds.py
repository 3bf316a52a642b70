"""The input offsets at which a bounded run stops, while the topics may change under it."""

from collections.abc import Mapping
from dataclasses import replace

from kreservoir.core.records import Partition
from kreservoir.stages.plan import EndOffsets
from kreservoir.stages.ports import Topics, was_recreated
from kreservoir.stages.position_records import Offsets


class RunBounds:
    def __init__(self, end: EndOffsets) -> None:
        self.end = end
        self._topics: Topics = {}

    def follow(self, topics: Topics) -> None:
        """Give up the end offsets of a topic that was deleted or re-created, since they cannot be reached."""
        remaining = {
            name
            for name, topic in topics.items()
            if not was_recreated(self._topics.get(name, topic).id, topic)
        }
        self.end = replace(
            self.end, offsets={each: end for each, end in self.end.offsets.items() if each.topic in remaining}
        )
        self._topics = topics

    def by_incarnation(self, stored: Offsets, own_names: Mapping[Partition, Partition]) -> EndOffsets:
        """Return the end offsets as merge reports them. `own_names` has the partitions read here."""

        def stored_name(partition: Partition) -> Partition:
            known = stored.incarnation_of(partition)
            return partition.in_incarnation(
                known.number + was_recreated(known.topic_id, self._topics[partition.topic])
            )

        return replace(
            self.end,
            offsets={own_names.get(each) or stored_name(each): end for each, end in self.end.offsets.items()},
        )
