from kreservoir.stages.stats import SamplerStats


def test_a_topic_that_has_gone_loses_its_series_but_stays_in_the_total():
    stats = SamplerStats()
    stats.track_inputs(["monday", "tuesday"])
    stats.consumed.update(monday=5, tuesday=7)
    stats.track_inputs(["tuesday", "wednesday"])

    assert dict(stats.consumed) == {"tuesday": 7, "wednesday": 0}
    assert dict(stats.lost) == {"tuesday": 0, "wednesday": 0}
    assert stats.total_consumed == 12
