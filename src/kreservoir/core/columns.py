"""Operations on a whole column of values. Each one loops in C, and runs no Python bytecode per item."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from operator import itemgetter
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Floats = NDArray[np.float64]

_json = msgspec.json.Encoder().encode


def gather(items: Sequence[T] | Mapping[Any, T], indexes: Sequence[Any]) -> Sequence[T]:
    return itemgetter(*indexes)(items) if len(indexes) > 1 else [items[index] for index in indexes]


def as_array(integers: Sequence[int]) -> NDArray[np.int64]:
    """Return a read-only array. This is faster than `np.array` or `np.fromiter`."""
    return np.frombuffer(struct.Struct(f"{len(integers)}q").pack(*integers), np.int64)


def stable_argsort(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """Argsort numbers below 2^31, several times as fast as numpy: each is sorted with its row appended."""
    return np.sort(groups << 32 | np.arange(len(groups))) & 0xFFFFFFFF


def invert_permutation(order: NDArray[np.intp]) -> NDArray[np.intp]:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


def format_integers(integers: Sequence[int]) -> list[bytes]:
    return _json(integers)[1:-1].split(b",") if integers else []


def join_rows(*columns: bytes | Iterable[bytes]) -> list[bytes]:
    """Join each row's cells. A `bytes` column repeats in every row, so at least one must be an iterable."""
    cells = (repeat(column) if isinstance(column, bytes) else column for column in columns)
    return list(map(b"".join, zip(*cells, strict=False)))
