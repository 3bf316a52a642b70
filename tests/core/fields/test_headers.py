from contextlib import closing

from kreservoir.core.fields.payload_reader import headers_of, headers_of_each
from tests.support import wire
from tests.support.waiting import wait_for


def test_a_header_whose_name_is_not_utf8_is_left_out(kafka):
    topic = kafka.create_topic(partitions=1)
    # Enough of them for the interpreter to specialise the call, which changes how it fails.
    for _ in range(40):
        wire.produce(kafka.bootstrap, topic, b"v", [(b"a", b"1"), (b"\xff", b"2"), (b"b", b"3")])
    with closing(kafka.reader([(topic, 0)])) as consumer:
        for _ in range(20):
            message = wait_for(lambda: consumer.poll(1), "a record", every_s=0)
            assert headers_of(message) == headers_of(message) == [("a", b"1"), ("b", b"3")]
        messages = [wait_for(lambda: consumer.poll(1), "a record", every_s=0) for _ in range(20)]
        assert headers_of_each(messages) == headers_of_each(messages) == [[("a", b"1"), ("b", b"3")]] * 20
