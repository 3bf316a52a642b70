import pytest
from msgspec.structs import replace

from kreservoir.core.fields.source import Source
from kreservoir.core.snapshot.file_columns import FILE_TOPIC, match_sampled_column
from tests.support.snapshots import snapshot


def sample_of(topic, value):
    made = snapshot([value])
    return replace(made, records=tuple(replace(record, topic=topic) for record in made.records))


@pytest.mark.parametrize(
    ("topic", "values", "matched"),
    [
        (FILE_TOPIC, [b'{"AMOUNT":1}', b'{"AMOUNT":2}'], "value:AMOUNT"),
        (FILE_TOPIC, [b"[1]", b'{"AMOUNT":2}'], "value:AMOUNT"),
        (FILE_TOPIC, [b'{"AMOUNT":1,"Amount":2}'], "value:amount"),
        (FILE_TOPIC, [b'{"Amount":1}', b'{"amount":2}'], "value:amount"),
        (FILE_TOPIC, [], "value:amount"),
        ("orders", [b'{"AMOUNT":1}'], "value:amount"),
    ],
)
def test_only_the_one_column_of_a_file_is_matched_in_another_case(topic, values, matched):
    snapshots = [sample_of(topic, value) for value in values]
    assert str(match_sampled_column(snapshots, Source.parse("value:amount"))) == matched
