from contextlib import ExitStack

import pytest

from tests.e2e.deployment import Deployment
from tests.e2e.sampler import Sampler
from tests.support.kafka import unique
from tests.support.oracle import Rules


@pytest.fixture
def make_sampler(kafka, tmp_path):
    """`make_sampler(*flags, **rules)` gives a sampler with a new input topic, unless it is given `topics`."""
    with ExitStack() as stack:

        def make(*flags, topics=None, partitions=3, name=None, size=5, **rules):
            topics = topics or [kafka.create_topic(partitions=partitions)]
            rules = Rules(name or unique("s"), size=size, **rules)
            return stack.enter_context(Sampler(kafka, rules, topics, tmp_path, *flags))

        yield make


@pytest.fixture
def sampler(make_sampler):
    return make_sampler()


@pytest.fixture
def deployment(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as deployment:
        yield deployment
