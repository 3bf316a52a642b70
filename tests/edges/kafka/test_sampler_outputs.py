import time

from kreservoir.edges.kafka.sampler_outputs import HOLD_BACK_S, SamplerOutputs


def test_a_new_topic_that_may_be_the_first_of_a_sampler_is_held_back_for_a_while(monkeypatch):
    outputs, now = SamplerOutputs(cluster=None, open_reader=None), time.monotonic()
    assert outputs.among({"device.state"}, []) == set()

    topics = {"device.state", "orders", "new.shuffle"}
    assert outputs.among(topics, []) == outputs.among(topics, []) == {"new.shuffle"}
    monkeypatch.setattr(time, "monotonic", lambda: now + HOLD_BACK_S + 10)
    assert outputs.among(topics, []) == set()
