"""Commands that read the saved sample of a file."""

import json

import pytest

from tests.support.process import kreservoir


@pytest.fixture(scope="module")
def sample():
    table = "CITY,AMOUNT\nOslo,5\nOslo,7\nLima,1\n"
    return kreservoir("sample", "-", "--where=value:amount>0", input=table).stdout


def test_estimate_finds_a_column_in_any_case_as_sample_does(sample):
    question = ["sum", "value:amount", "--by=value:city", "--where=value:Amount<7"]
    done = kreservoir("estimate", "--from=-", *question, input=sample)

    sums = {each["group"]: each["estimate"] for each in map(json.loads, done.stdout.splitlines())}
    assert (sums, done.stderr) == ({"Oslo": 5, "Lima": 1}, "")


def test_a_sample_that_powershell_saved_gets_its_remedy(sample, tmp_path):
    (saved := tmp_path / "saved.jsonl").write_text(sample, encoding="utf-16")
    assert "Save it with -o FILE" in kreservoir("estimate", "count", "--from", saved, status=1).stderr
