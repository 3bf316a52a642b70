import pytest

from tests.e2e.conftest import make_sampler, sampler  # noqa: F401
from tests.support.release import COMMITS, CURRENT, release


@pytest.fixture(scope="session", params=COMMITS, ids="format-{}".format)
def format_version(request):
    return request.param


@pytest.fixture(scope="session")
def released(format_version):
    return release(format_version)


@pytest.fixture(params=["upgrade", "rollback"])
def handover(request):
    """The commands of two versions of format 2: the one that stores something, and the one that goes on."""
    commands = release(2).command, CURRENT.command
    return commands if request.param == "upgrade" else commands[::-1]
