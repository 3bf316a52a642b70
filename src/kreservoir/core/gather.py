"""Looking up many items at once."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, TypeVar

T = TypeVar("T")


def gather(items: Sequence[T] | Mapping[Any, T], indexes: Sequence[Any]) -> Sequence[T]:
    """In one loop in C, with no bytecode run for each item."""
    return itemgetter(*indexes)(items) if len(indexes) > 1 else [items[index] for index in indexes]
