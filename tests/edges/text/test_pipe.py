import errno
import os

import pytest

from kreservoir.edges.text.pipe import PipeWriter


@pytest.mark.skipif(not hasattr(os, "eventfd"), reason="only Linux has a file whose writes give EINVAL")
def test_the_error_that_windows_gives_for_a_closed_pipe_is_a_broken_pipe():
    with PipeWriter(os.eventfd(0), "w") as pipe, pytest.raises(BrokenPipeError):
        pipe.write(b"x")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
def test_a_full_disk_stays_a_failure():
    with PipeWriter("/dev/full", "w") as full, pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        full.write(b"x")
