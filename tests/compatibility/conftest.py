import pytest

from tests.e2e.conftest import make_sampler, sampler  # noqa: F401
from tests.support.release import release_1


@pytest.fixture(scope="session")
def released():
    return release_1()
