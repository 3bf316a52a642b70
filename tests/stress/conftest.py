import pytest

from tests.e2e.conftest import make_sampler  # noqa: F401


@pytest.fixture(params=[0.1, 1], ids=["tenth", "full"])
def scale(request):
    """Each case runs at its full size and at a tenth of it, so that growth with the size shows."""
    return request.param
