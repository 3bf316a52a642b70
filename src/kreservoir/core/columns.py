"""Working on a column at a time. Each of these loops in C, with no bytecode run for an item."""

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
    """Read-only. Faster than `np.array` or `np.fromiter`."""
    return np.frombuffer(struct.Struct(f"{len(integers)}q").pack(*integers), np.int64)


def stable_argsort(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """A stable `argsort` of numbers below 2^31, several times as fast: each is sorted with its row in it."""
    return np.sort(groups << 32 | np.arange(len(groups))) & 0xFFFFFFFF


def invert_permutation(order: NDArray[np.intp]) -> NDArray[np.intp]:
    """Where an order puts each row."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def format_integers(integers: Sequence[int]) -> list[bytes]:
    return _json(integers)[1:-1].split(b",") if integers else []


def join_rows(*columns: bytes | Iterable[bytes]) -> list[bytes]:
    """Each row's cells, joined. A column given as `bytes` is the same in every row; not all may be."""
    cells = (repeat(column) if isinstance(column, bytes) else column for column in columns)
    return list(map(b"".join, zip(*cells, strict=False)))
