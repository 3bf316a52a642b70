"""Tallies as rows, which are easier to write down than the columns that scan makes."""

from itertools import islice

import numpy as np

from kreservoir.core import rank
from kreservoir.core.formats import flush
from kreservoir.core.formats.candidate import Candidate, pack


def packed(*fields):
    return pack(Candidate(*fields))


def weighted_rank(logarithm):
    return int(rank.as_integers(np.array([logarithm]))[0])


def buckets_by_shard(tallies, shards):
    keys, panes, counts = ([tally[column] for tally in tallies] for column in range(3))
    # Scan hands over the candidates of different tallies mixed up.
    owned = sorted((n, row, each) for row, tally in enumerate(tallies) for n, each in enumerate(tally[3]))
    candidates, owners = [each for _, _, each in owned], np.array([row for _, row, _ in owned], np.intp)
    columns = flush.DrainedTallies(
        keys, np.array(panes, np.int64), np.array(counts, np.int64), candidates, owners
    )
    return list(flush.partition_by_shard(columns, shards))


def tallies_in(payload):
    found = flush.decode_tallies(payload)
    candidates = iter(found.candidates)
    owned = [list(islice(candidates, size)) for size in found.sizes]
    return list(zip(found.keys, found.panes, found.counts, owned, strict=True))


def rows_of(tallied):
    rows = [(*row, []) for row in zip(tallied.keys, tallied.panes, tallied.counts, strict=True)]
    for owner, candidate in zip(tallied.tally_rows, tallied.candidates, strict=True):
        rows[owner][3].append(candidate)
    return rows
