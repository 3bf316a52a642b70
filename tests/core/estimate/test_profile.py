import random

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kreservoir import Reservoir
from kreservoir.core.estimate.profile import MAX_FIELDS, FieldColumn, bin_edges, profile
from tests.support.snapshots import snapshot


def fields(sample):
    return {field.source: field for field in profile(sample).fields}


def shares(parts):
    return {part.label: part.share.estimate for part in parts}


def test_a_field_has_its_presence_its_types_and_its_commonest_values():
    values = [{"a": {"b.c": "x"}}] * 5 + [{"a": {"b.c": 7}}] * 2 + [{"a": {"b.c": None}}, {"a": {}}, b"text"]
    found = fields(snapshot(values, headers=[("trace", b"\xff")]))
    assert list(found) == ['value:a."b.c"', "value:a", "header:trace"]
    field = found['value:a."b.c"']
    assert (field.present.estimate, field.present.low, field.present.high) == (0.8, 0.8, 0.8)
    assert shares(field.types) == {"string": 0.5, "number": 0.2, "null": 0.1}
    assert shares(field.commonest) == {"x": 0.5, "7": 0.2}
    assert shares(found["header:trace"].types) == {"binary": 1}


def test_a_values_filter_leaves_out_other_spellings_of_its_number():
    sample = snapshot([{"zip": it} for it in ("01234", "1234", 1234, 1234.0, 1234.0, 1234.0, 7)])
    parts = fields(sample)["value:zip"].commonest
    selected = {part.label: sample.estimate("count", where=part.where).estimate for part in parts}
    assert selected == {"1234.0": 3, "1234": 2, "01234": 1, "7": 1}
    assert parts[-1].where == ("value:zip=7",)


def test_each_subset_has_the_interval_that_estimate_gives_for_its_filters():
    rng = random.Random(0)
    values = [
        {"ms": round(rng.lognormvariate(3, 1.5), 2), "code": rng.choice([200, "a b", ""])} for _ in range(100)
    ]
    sample = snapshot(values, seen=10_000)
    found = fields(sample)
    parts = found["value:ms"].histogram + found["value:code"].commonest
    assert sum(part.share.matches for part in parts) == 200
    for part in parts:
        asked = sample.estimate("share", where=part.where)
        assert (part.share.estimate, part.share.low, part.share.high) == (
            asked.estimate,
            asked.low,
            asked.high,
        )


def test_shares_are_of_the_input_and_not_of_a_weighted_sample():
    reservoir = Reservoir(400, seed=1)
    reservoir.extend(["heavy"] * 1000 + ["light"] * 9000, lambda kind: 20 if kind == "heavy" else 1)
    plain = snapshot([{"kind": kind} for kind in reservoir.items], seen=reservoir.seen)
    pairs = zip(plain.records, reservoir.probabilities, strict=True)
    records = tuple(msgspec.structs.replace(record, probability=p) for record, p in pairs)
    field = fields(msgspec.structs.replace(plain, records=records))["value:kind"]
    light, heavy = field.commonest
    assert (light.label, field.present.estimate) == ("light", pytest.approx(1))
    assert heavy.share.matches > light.share.matches
    assert 0.05 < heavy.share.low < 0.1 < heavy.share.high < 0.2


def test_a_truncated_record_does_not_count_as_lacking_a_field():
    found = profile(snapshot([{"a": 1}] * 3 + [{"a": "x" * 5000}], max_record_bytes=1024))
    assert (found.sampled, found.unreadable, found.fields[0].present.estimate) == (3, 1, 1)


def test_long_ids_keep_every_digit_and_get_no_histogram():
    field = fields(snapshot([{"id": 2**63 - n} for n in range(1, 21)]))["value:id"]
    assert (field.distinct, field.histogram, field.commonest[0].label) == (20, [], str(2**63 - 1))


def test_values_with_a_name_for_each_record_keep_their_common_fields():
    found = profile(snapshot([{f"id{n}": 1, **({"late": 1} if n > 290 else {})} for n in range(300)]))
    assert (len(found.fields), found.fields_left_out) == (MAX_FIELDS, 301 - MAX_FIELDS)
    assert "value:late" in [field.source for field in found.fields]


@given(st.lists(st.floats(-1e17, 1e17) | st.floats(0, 100), min_size=9, unique=True))
def test_a_histogram_has_few_bins_and_covers_every_number(numbers):
    column = FieldColumn()
    for row, number in enumerate(numbers):
        column.add(row, "number", repr(number).encode())
    assert column.numbers[1].tolist() == numbers
    if edges := bin_edges([column]):
        assert edges == sorted(set(edges))
        assert edges[0] <= min(numbers) <= max(numbers) < edges[-1]
        assert len(edges) <= 20
