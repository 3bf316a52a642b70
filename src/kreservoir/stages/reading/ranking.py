"""A batch's records as the sample sees them: those that count, each with its key, pane and rank."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from kreservoir.core import rank
from kreservoir.core.log import Batch, Key
from kreservoir.core.sampler.definition import Definition
from kreservoir.stages.reading.column_reader import Columns


@dataclass(frozen=True, slots=True)
class Ranked:
    rows: NDArray[np.intp]
    """Where each is in the batch."""
    keys: list[Key]
    """Not yet `shortened`."""
    panes: NDArray[np.int64] | None
    ranks: rank.Ranks
    log_weights: NDArray[np.float64] | None


def rank_batch(definition: Definition, batch: Batch, columns: Columns) -> Ranked:
    salts = np.array([rank.salt(definition.seed, *run.partition) for run in batch.runs], np.uint64)
    hashes = rank.hashes(salts.repeat(batch.run_lengths), batch.offsets)
    keys, times, weights = columns.keys, columns.times, columns.weights
    if columns.kept is None:
        rows = np.arange(len(keys))
    else:
        rows = np.flatnonzero(columns.kept)
        keys, hashes = list(compress(keys, columns.kept.tobytes())), hashes[rows]
        times = None if times is None else times[rows]
        weights = None if weights is None else weights[rows]

    log_weights = None if weights is None else np.log(weights)
    if times is not None and definition.half_life_ms:
        decay = rank.decay(times, definition.half_life_ms)
        log_weights = decay if log_weights is None else log_weights + decay
    panes = times // definition.slide_ms if times is not None and definition.slide_ms else None
    ranks = hashes if log_weights is None else rank.as_integers(rank.weighted_ranks(hashes, log_weights))
    return Ranked(rows, keys, panes, ranks, log_weights)
