import pytest

from tests.e2e.conftest import make_sampler, sampler  # noqa: F401
from tests.support.release import COMMITS, CURRENT, release


@pytest.fixture(scope="session", params=COMMITS, ids="format-{}".format)
def format_version(request):
    return request.param


@pytest.fixture(scope="session")
def released(format_version):
    return release(format_version)


@pytest.fixture
def handover():
    """The commands of the release of format 2, which stores something, and of the code that goes on."""
    return release(2).command, CURRENT.command
