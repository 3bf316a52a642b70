"""A way round a leak in confluent-kafka: `describe_topics` never frees the id that it makes for each topic.

No other call gives a topic's id, and scan needs them before every flush. The binding looks its `Uuid` class
up by name each time, so it is given one that makes each id once. What leaks then is a reference count.
"""

from functools import cache
from typing import Any

import confluent_kafka
from confluent_kafka import cimpl


class _Interning(type):
    @cache  # noqa: B019 (the binding would keep every id in any case)
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)


class _InternedUuid(cimpl.Uuid, metaclass=_Interning):
    """A subclass, so that other users of the client in this process notice nothing."""


def intern_topic_ids() -> None:
    confluent_kafka.Uuid = _InternedUuid  # type: ignore[misc]
