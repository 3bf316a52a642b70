import doctest
import subprocess
import sys
from pathlib import Path

import kreservoir


def test_the_public_names_are_exported():
    names = ["Reservoir", "Snapshot", "latest", "merge", "sample", "subscribe"]
    assert [getattr(kreservoir, name).__name__ for name in kreservoir.__all__] == names
    assert set(names) <= set(dir(kreservoir))
    assert not hasattr(kreservoir, "nothing")


def test_the_textbook_sampler_loads_nothing_heavy():
    code = "import sys; from kreservoir import sample; sample('abc', 1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "kreservoir.core.algorithm_r" in loaded
    assert not {"numpy", "confluent_kafka", "msgspec"} & set(loaded.split())


def test_the_examples_of_the_library_page_print_what_it_says():
    failed, attempted = doctest.testfile(
        str(Path(__file__).parents[1] / "docs/library.md"), module_relative=False
    )
    assert attempted
    assert not failed
