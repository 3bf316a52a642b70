import platform
import subprocess
import sys

import pytest

from tests.support.broker import ROOT

PROGRAM = """
import sys, threading
from pathlib import Path
from tests.soak.heap import _arena_ends

bytearray(16 << 20)  # Freeing this raises glibc's thresholds, so that the next buffer comes from an arena.
thread = threading.Thread(target=lambda: len(bytearray(8 << 20)))
thread.start()
thread.join()
print(max(_arena_ends(Path(sys.argv[1]))) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these arenas")
def test_a_buffer_that_a_thread_has_freed_is_measured_as_the_end_of_its_arena(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "scratch"]
    assert subprocess.check_output(command, cwd=ROOT, env={}, text=True) == "8\n"
